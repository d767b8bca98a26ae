"""The text of a model file to its tables, forgiving what typing and pasting do to TOML."""

from __future__ import annotations

import json
import re
import tomllib
from typing import Any

from ocp.errors import ModelError

MAX_FILE_SIZE = 20_000_000
MAX_NESTING = 20

_PIECE = re.compile(
    r'''(?P<kept>"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}'''
    r"""|"(?:\\.|[^"\\\n])*+"|'[^'\n]*+'|\#[^\n]*+)"""
    r"""|(?P<curly>[“„”][^“”"\n]*+[“”"]|"[^“”"\n]*+”|‘[^‘’\n]*+’)"""
    r"|(?P<mark>[\[\]{},=\n])"
    r"""|(?P<bare>[^\[\]{},=\n"'\#“„”‘]++|.)""",
    re.DOTALL,
)
_LITERAL = re.compile(r"true|false|[+-]?(inf|nan|(0|[1-9](_?\d){0,30})(\.\d+)?([eE][+-]?\d+)?)")
_UNQUOTED = re.compile(r"""[^\S\n]*+([^\s\[{"'#“„”‘][^"\#\n]*+)(?=\#|\n|\Z)""")


def read_tables(text: str, file: str) -> dict[str, Any]:
    """Parse a model file's text. Errors name `file` and the line."""
    try:
        return tomllib.loads(as_toml(text, file))
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(str(error), text, file) from None


def as_toml(text: str, file: str) -> str:
    """Quote what strict TOML wants quoted: Greek keys, bare formulas, numbers such as `.5`.

    Comments and line numbers are kept.
    """
    pieces: list[str] = []
    opened: list[str] = []  # "[" for an array, "{" for an inline table
    in_value, position = False, 0
    while match := _PIECE.match(text, position):
        piece, position = match[0], match.end()
        if match.lastgroup == "curly":
            piece = json.dumps(piece[1:-1], ensure_ascii=False)
        elif match.lastgroup == "bare":
            piece = _value(piece) if in_value else _key(piece)
        elif piece == "=":
            in_value = True
            if not opened and (rest := _UNQUOTED.match(text, position)):
                piece, position = "=" + _value(rest[0]), rest.end()
        elif piece in ("[", "{") and in_value:
            opened.append(piece)
            in_value = piece == "["
            if len(opened) > MAX_NESTING:
                line = text.count("\n", 0, position) + 1
                raise ModelError(
                    f"{file}, line {line}: brackets are nested deeper than the limit of "
                    f"{MAX_NESTING}. Put a formula in quotes."
                )
        elif piece in ("]", "}") and opened:
            opened.pop()
        elif piece == "," and opened:
            in_value = opened[-1] == "["
        elif piece == "\n" and not opened:
            in_value = False
        pieces.append(piece)
    return "".join(pieces)


def _padded(piece: str, core: str) -> str:
    """`core` between as many plain spaces as `piece` has blanks of any kind."""
    if not piece.strip():
        return " " * len(piece)
    return (
        " " * (len(piece) - len(piece.lstrip())) + core + " " * (len(piece) - len(piece.rstrip()))
    )


def _key(piece: str) -> str:
    if piece.isascii():
        return piece
    keys = [key.strip() for key in piece.split(".")]
    return _padded(piece, ".".join(key if key.isascii() else f'"{key}"' for key in keys))


def _value(piece: str) -> str:
    value = piece.strip()
    if value.lower() in ("true", "false"):
        return _padded(piece, value.lower())
    if value in ('"', "'") or (value.isascii() and _LITERAL.fullmatch(value)):
        return _padded(piece, value)
    return _padded(piece, json.dumps(value, ensure_ascii=False))


def _syntax_error(message: str, text: str, file: str) -> ModelError:
    lines = text.rstrip().split("\n")
    found = re.search(r"\(at line (\d+)", message)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    cause = message.partition(" (at ")[0]
    if "overwrite" in cause or "twice" in cause or "Duplicate" in cause:
        cause, remedy = "this name is given twice", "Keep one of the two."
    elif "Unclosed array" in cause:
        while number > 1 and lines[number - 1].count("[") <= lines[number - 1].count("]"):
            number -= 1
        cause, remedy = "a range is not closed", "Write it as [low, high]."
    elif lines[number - 1].count('"') % 2:
        cause, remedy = "a quotation mark is not closed", 'Add the missing ".'
    elif "\\" in lines[number - 1]:
        cause, remedy = "a backslash starts an escape", "Put this text in 'single quotes'."
    else:
        cause = f"this is not TOML ({cause})"
        remedy = 'Write [table] or name = value on each line, with a formula in "quotes".'
    return ModelError(
        f"{file}, line {number}, {lines[number - 1].strip()[:60]!r}: {cause}. {remedy}"
    )
