"""Text to `Formula`, by precedence climbing. Nothing is executed."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from typing import NamedTuple

from ocp.errors import suggest
from ocp.formulas.formula import COMPARISONS, FUNCTIONS, Formula, FormulaError, Step
from ocp.formulas.misprints import refuse_comma_in_number, refuse_pasted, refuse_typed
from ocp.named import normal_name

MAX_LENGTH = 1_000_000
MAX_DEPTH = 200

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_PLAIN = str.maketrans(SUPERSCRIPTS, "0123456789+-")
_PASTED = str.maketrans(
    {
        **dict.fromkeys("−–—‐‑", "-"),
        **dict.fromkeys("·×⋅∙∗•", "*"),
        **dict.fromkeys("÷∕⁄", "/"),
        **{"½": "(1/2)", "⅓": "(1/3)", "⅔": "(2/3)", "¼": "(1/4)", "¾": "(3/4)", "√": " sqrt "},
        **{"≤": "<=", "≥": ">=", "⩽": "<=", "⩾": ">=", "≠": "!="},
    }
)
_DIGITS = r"[0-9]++(?:_[0-9]++)*+"
_NAME = r"[^\W\d][\w\u0300-\u036f]*+"  # with accents, as in x̄
_TOKEN = re.compile(
    rf"(?P<number>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][+-]?[0-9]++)?)"
    rf"|(?P<name>{_NAME})|(?P<sign>\*\*|[<>=!]=|\S)"
)
_REMEDIES = {
    ",": "Write decimals and thousands as 1.5 and 1500, and a range as [low, high].",
    "%": "Write a percentage as a fraction, 0.05 for 5%, and start a comment with #.",
    "\\": r"LaTeX is not read: write beta*S/N for \frac{\beta S}{N}.",
    "|": "Write abs(x) for |x|, and max(a < b, c < d) for either of two conditions.",
    "∫": "Write integral(...), with no limits and no dt.",
    "?": "If a Greek letter stood here, it was lost in saving: save the file as UTF-8.",
    **dict.fromkeys("'′’", "Write only the right side of an equation, with no derivative."),
    **dict.fromkeys(
        ("and", "or", "&"), "Write a < t < b; or (a < b)*(c < d) for both, max(...) for either."
    ),
    "±": "Give one number. Its spread belongs in [uncertainty].",
    ".": "Write exp(x) and a*b, with no library's name and no dot before a sign.",
    "if": "Write if(condition, a, b).",
    "dt": "Write integral(...), with no limits and no dt.",
}
_INSTEAD = {
    **{f"log{base}": f"Write log(...)/log({base})." for base in (2, 10)},
    "sum": "A sum runs over an index from [groups], as in sum(a, I[a]).",
    **dict.fromkeys(("pow", "power"), "Write a^b."),
    **dict.fromkeys(("int", "quad"), "Write integral(...)."),
    **dict.fromkeys(("ifelse", "if_else", "where"), "Write if(condition, a, b)."),
    **dict.fromkeys(("heaviside", "step"), "Write a comparison: (t > 5) is 0 or 1."),
    **dict.fromkeys(("uniform", "normal"), "Give a number, and this in [uncertainty]."),
}
_SUBSCRIPTS = re.compile(r"\[[^\[\]]*+\]")
_COMMA = re.compile(rf"{_NAME} ?,")
_EARLIER = re.compile(r"\( ?t ?-")
_UNIT = re.compile(r"(day|week|month|year|yr|hour|person|million)s?|per")
_SIGNS = {"**": "^", "=": "=="}
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_BINDING = {**dict.fromkeys(COMPARISONS, 1), "+": 2, "-": 2, "*": 3, "/": 3, "^": 5}
_SIGN_BINDING = 4  # -x^2 is -(x^2)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def is_name(text: str) -> bool:
    """Whether a formula can refer to `text`."""
    return bool(re.fullmatch(_NAME, text))


def plain_signs(text: str) -> str:
    """The text with typeset signs, such as − and ≥, as a keyboard has them."""
    return text.translate(_PASTED)


def cleaned(text: str) -> str:
    """A formula on one line, with no comments and with plain signs."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"the formula is longer than the limit of {MAX_LENGTH:,} characters. "
            "Split it into definitions."
        )
    # The lines of a long formula may end in comments.
    plain = " ".join(re.sub(r"#[^\n]*+", "", text).split())
    if not plain.isascii():
        refuse_pasted(plain)
        plain = re.sub(f"[{SUPERSCRIPTS}]+", lambda m: f"^({m[0].translate(_PLAIN)})", plain)
        plain = normal_name(plain_signs(plain))
    return plain


def parse(text: str, families: Collection[str] = (), indices: Collection[str] = ()) -> Formula:
    """Read one formula, or raise a `FormulaError` that says what to change.

    A name among `families` may have subscripts, which become part of it: `C[a,b]`. A sum over one
    of the `indices` is the index's name, the steps of its term, and ("sum", index, term).
    `I(t - tau)` is ("delay", name, time).
    """
    plain = cleaned(text)
    if not plain:
        raise FormulaError("the formula is empty. Write a number or a formula.")
    refuse_typed(plain)
    parser = _Parser(plain, families, indices)
    parser.expression(0, 0)
    if parser.token.kind != "end":
        raise parser.unexpected()
    return Formula(tuple(parser.steps), plain)


class _Parser:
    def __init__(self, text: str, families: Collection[str], indices: Collection[str]) -> None:
        self.text, self.families, self.indices = text, families, indices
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
        while _BINDING.get(sign := _SIGNS.get(self.token.text, self.token.text), 0) > floor:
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
            if math.isinf(value := float(token.text)):
                raise self.fault(token, "the number is too large", "Keep it below 1e308.")
            return self.emit("number", value)
        if token.text in self.families and self.token.text == "[":
            token = self.with_subscripts(token)
        if token.text == "sum" and self.token.text == "(" and self.indices:
            opening = self.advance()
            total = self.sum(depth + 1)
            self.close(opening)
            return total
        # Papers also print exp[...] and exp{...}.
        called = self.token.text == "(" or (self.token.text in _CLOSING and token.text in FUNCTIONS)
        if token.kind == "name" and not called:
            return self.emit("name", token.text)
        if token.kind == "name" and self.is_delayed(token):
            source, opening = self.emit("name", token.text), self.advance()
            time = self.expression(0, depth + 1)
            self.close(opening)
            return self.emit("delay", source, time)
        if token.kind == "name":
            name = self.function_name(token)
            opening = self.advance()
            arguments, commas = [self.expression(0, depth + 1)], []
            while self.token.text == ",":
                commas.append(self.advance().start)
                arguments.append(self.expression(0, depth + 1))
            self.close(opening)
            if name in ("min", "max") and len(commas) > 1:
                refuse_comma_in_number(self.text, commas)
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
            _REMEDIES.get(token.text, "Remove or complete it."),
        )

    def with_subscripts(self, name: _Token) -> _Token:
        """Labels such as 0-4 and 75+ are not formulas, so the brackets are taken whole."""
        subscripts = _SUBSCRIPTS.match(self.text, self.token.start)
        if subscripts is None:
            raise self.fault(self.token, "the bracket '[' is not closed", "Add the ']'.")
        self.matches = _TOKEN.finditer(self.text, subscripts.end())
        self.token = _Token("name", name.text + subscripts[0], name.start)
        return self.advance()

    def sum(self, depth: int) -> int:
        """What follows `sum(`: one or more indices, and the term."""
        named: list[int] = []
        while self.token.text in self.indices and _COMMA.match(self.text, self.token.start):
            named.append(self.emit("name", self.advance().text))
            self.advance()
        if not named:
            first = next(iter(self.indices))
            remedy = f"Write sum({first}, ...), with an index from [groups]."
            raise self.fault(self.token, "a sum starts with its index", remedy)
        total = self.expression(0, depth + len(named))
        for index in reversed(named):
            total = self.emit("sum", index, total)
        return total

    def is_delayed(self, name: _Token) -> bool:
        function = name.text in FUNCTIONS or name.text in _ALIASES or name.text in _INSTEAD
        function &= name.text != "at"  # which may name a state, and no one asks for at(t - 1, ...)
        return not function and bool(_EARLIER.match(self.text, self.token.start))

    def function_name(self, token: _Token) -> str:
        name = _ALIASES.get(token.text, token.text)
        if name in FUNCTIONS:
            return name
        short = name[:40]
        remedy = f"For a product write {short}*(...); for a value at time t write {short} alone."
        if name.lower() in _INSTEAD:
            remedy = _INSTEAD[name.lower()]
        elif re.match(r"\( ?t ?\+", self.text[self.token.start :]):
            remedy = f"For a product write {short}*(...). A delay is {short}(t - lag)."
        elif re.match(r"\((0|T|t_?f|end)\)", self.text[self.token.start :]):
            remedy = f"Write initial({short}) or final({short}); for a product, {short}*(...)."
        elif time := re.match(r"\(([0-9.]+)\)", self.text[self.token.start :]):
            remedy = (
                f"For its value then write at({short}, {time[1]}); for a product, {short}*(...)."
            )
        elif self.text.startswith("(t)", self.token.start) and name.lower() not in FUNCTIONS:
            remedy = f"For its value at time t write {short} alone; for a product, {short}*t."
        elif len(name) > 2 and (near := suggest(name, FUNCTIONS)).endswith("?"):
            remedy = f"{near} {remedy}"
        raise self.fault(token, f"'{short}' is not a function", remedy)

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
                {
                    "at": "Give the formula and the time, as in at(I, 30).",
                    "max": "For the largest value over time write peak(...).",
                    "min": "For the smallest value over time write -peak(-(...)).",
                    "integral": "It runs over the whole horizon: give the integrand alone.",
                }.get(name, "Check its commas; decimals take a point."),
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
        if token.text in _REMEDIES:
            return self.fault(token, f"{token.text!r} has no meaning here", _REMEDIES[token.text])
        if before.text in FUNCTIONS:
            return self.fault(before, "the brackets are missing", f"Write {before.text}(...).")
        if before.kind == "number" and _UNIT.fullmatch(token.text):
            remedy = f'Give the number alone; a unit goes in unit = "{token.text}".'
            return self.fault(token, "a unit follows the number", remedy)
        if before.kind == "number" and re.match(r"[xX] ?10", self.text[token.start :]):
            return self.fault(token, "the letter x is no multiplication sign", "Write *.")
        if token.kind in ("name", "number") or token.text in _CLOSING:
            rest = f"...{_CLOSING[token.text]}" if token.text in _CLOSING else ""
            product = f"{before.text[-40:]}*{token.text[:40]}{rest}"
            remedy = f"Write {product}."
            if before.kind == "name" and token.text == "[":
                remedy += f" To have an index, {before.text[:40]} needs one where it is introduced."
            return self.fault(token, "a multiplication sign is missing", remedy)
        if token.text in _CLOSING.values():
            return self.fault(token, f"the bracket '{token.text}' closes nothing", "Remove it.")
        remedy = "Use + - * / ^, brackets, comparisons and functions."
        return self.fault(token, f"{token.text!r} has no meaning here", remedy)

    def fault(self, token: _Token, cause: str, remedy: str) -> FormulaError:
        low, high = max(0, token.start - 30), token.start + 30
        excerpt = "..." * (low > 0) + self.text[low:high] + "..." * (high < len(self.text))
        return FormulaError(f"{cause}, at character {token.start + 1} of {excerpt!r}. {remedy}")
