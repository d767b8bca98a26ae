"""Text to `Formula`, by precedence climbing. Nothing is executed."""

from __future__ import annotations

import re
from typing import NamedTuple

from ocp.errors import suggest
from ocp.model.formula import COMPARISONS, FUNCTIONS, Formula, FormulaError, Step
from ocp.named import normal_name

MAX_LENGTH = 1_000_000
MAX_DEPTH = 200

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_PLAIN = str.maketrans(_SUPERSCRIPTS, "0123456789+-")
_PASTED = str.maketrans(
    {
        **dict.fromkeys("−–—‐‑", "-"),
        **dict.fromkeys("·×⋅∙∗•", "*"),
        **dict.fromkeys("÷∕⁄", "/"),
        **dict.fromkeys("\u200b\ufeff\u2060\u00ad", ""),
        **{"≤": "<=", "≥": ">=", "⩽": "<=", "⩾": ">=", "≠": "!="},
    }
)
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[<>=!]=|\S))"
)
_ALIASES = {"**": "^", "=": "==", "ln": "log"}
_BINDING = {**dict.fromkeys(COMPARISONS, 1), "+": 2, "-": 2, "*": 3, "/": 3, "^": 5}
_SIGN_BINDING = 4  # -x^2 is -(x^2)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def parse(text: str) -> Formula:
    """Read one formula, or raise a `FormulaError` that says what to change."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"the formula is longer than the limit of {MAX_LENGTH:,} characters. "
            "Split it into definitions."
        )
    plain = text.strip()
    if not plain.isascii():
        plain = re.sub(f"[{_SUPERSCRIPTS}]+", lambda m: f"^({m[0].translate(_PLAIN)})", plain)
        plain = normal_name(plain.translate(_PASTED))
    if not plain:
        raise FormulaError("the formula is empty. Write a number or a formula.")
    parser = _Parser(plain)
    parser.expression(0, 0)
    if parser.token.kind != "end":
        raise parser.unexpected()
    return Formula(tuple(parser.steps), plain)


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.matches = _TOKEN.finditer(text)
        self.steps: list[Step] = []
        self.token = self.previous = _Token("start", "", 0)
        self.advance()

    def advance(self) -> _Token:
        self.previous = self.token
        match = next(self.matches, None)
        if match is None:
            self.token = _Token("end", "", len(self.text))
        else:
            kind = str(match.lastgroup)
            self.token = _Token(kind, match[kind], match.start(kind))
        return self.previous

    def emit(self, *step: object) -> int:
        self.steps.append(step)
        return len(self.steps) - 1

    def expression(self, floor: int, depth: int) -> int:
        if depth > MAX_DEPTH:
            raise FormulaError(
                f"the formula is nested deeper than the limit of {MAX_DEPTH} levels. "
                "Split it into definitions."
            )
        left = self.operand(depth)
        compared: int | None = None
        while _BINDING.get(sign := _ALIASES.get(self.token.text, self.token.text), 0) > floor:
            self.advance()
            # Powers group from the right.
            right = self.expression(_BINDING[sign] - (sign == "^"), depth + 1)
            if sign in COMPARISONS and compared is not None:
                left = self.emit("and", left, self.emit(sign, compared, right))
            else:
                left = self.emit(sign, left, right)
            compared = right if sign in COMPARISONS else None
        return left

    def operand(self, depth: int) -> int:
        token = self.advance()
        if token.kind == "number":
            return self.emit("number", float(token.text))
        if token.kind == "name" and self.token.text != "(":
            return self.emit("name", token.text)
        if token.kind == "name":
            name = self.function_name(token)
            opening = self.advance()
            arguments = [self.expression(0, depth + 1)]
            while self.token.text == ",":
                self.advance()
                arguments.append(self.expression(0, depth + 1))
            self.close(opening)
            return self.call(name, arguments, token)
        if token.text in ("-", "+"):
            inner = self.expression(_SIGN_BINDING, depth + 1)
            return self.emit("neg", inner) if token.text == "-" else inner
        if token.text in _CLOSING:
            inner = self.expression(0, depth + 1)
            self.close(token)
            return inner
        if token.kind == "end":
            raise self.fault(token, "the formula stops short", "Complete it.")
        raise self.fault(
            token,
            f"{token.text!r} stands where a number or a name should",
            "Remove or complete it.",
        )

    def function_name(self, token: _Token) -> str:
        name = _ALIASES.get(token.text, token.text)
        if name in FUNCTIONS:
            return name
        short = name[:40]
        remedy = f"For a product write {short}*(...); for a value at time t write {short} alone."
        near = suggest(name, FUNCTIONS)
        raise self.fault(
            token, f"'{short}' is not a function", f"{near} {remedy}" if "?" in near else remedy
        )

    def call(self, name: str, arguments: list[int], token: _Token) -> int:
        if name in ("min", "max") and len(arguments) > 2:
            result = arguments[0]
            for argument in arguments[1:]:
                result = self.emit(name, result, argument)
            return result
        if len(arguments) != FUNCTIONS[name]:
            raise self.fault(
                token,
                f"{name}(...) takes {FUNCTIONS[name]} argument(s), not {len(arguments)}",
                "For the largest value over time write peak(...)."
                if name == "max"
                else "Check its commas; decimals take a point.",
            )
        return self.emit(name, *arguments)

    def close(self, opening: _Token) -> None:
        closing = _CLOSING[opening.text]
        if self.token.text == closing:
            self.advance()
        elif self.token.kind == "end" or self.token.text in _CLOSING.values():
            raise self.fault(
                opening, f"the bracket '{opening.text}' is not closed", f"Add the '{closing}'."
            )
        else:
            raise self.unexpected()

    def unexpected(self) -> FormulaError:
        token, before = self.token, self.previous
        if token.kind == before.kind == "number":
            return self.fault(
                token,
                "two numbers stand side by side",
                "Remove the separator, or put a sign there.",
            )
        if token.kind in ("name", "number") or token.text in _CLOSING:
            product = f"{before.text[-40:]}*{token.text[:40]}"
            return self.fault(token, "a multiplication sign is missing", f"Write {product}.")
        if token.text in _CLOSING.values():
            return self.fault(token, f"the bracket '{token.text}' closes nothing", "Remove it.")
        remedy = {
            ",": "A comma could mark decimals or thousands: write 1.5 or 1500.",
            "%": "Write a percentage as a fraction: 0.05 for 5%.",
        }.get(token.text, "Use + - * / ^, brackets, comparisons and functions.")
        return self.fault(token, f"{token.text!r} has no meaning here", remedy)

    def fault(self, token: _Token, cause: str, remedy: str) -> FormulaError:
        low, high = max(0, token.start - 30), token.start + 30
        excerpt = "..." * (low > 0) + self.text[low:high] + "..." * (high < len(self.text))
        return FormulaError(f"{cause}, at character {token.start + 1} of {excerpt!r}. {remedy}")
