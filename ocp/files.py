"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ocp.errors import ModelError

PathLike = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_path(path: PathLike) -> Path:
    """A path with `~` expanded. Anything that cannot be a path is refused."""
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(name, str) or not name or "\0" in name or len(name) > 4096:
        raise ModelError(f"{repr(path)[:60]} is not a path. Give the name of a file.")
    return Path(os.path.expanduser(name))


def read_text(path: PathLike, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with its line ends made `\\n`."""
    try:
        with open(as_path(path), "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ModelError(f"{path}: cannot be read ({cause}). Check the path.") from None
    if len(data) > limit:
        raise ModelError(f"{path}: larger than the limit of {limit // 10**6} MB. Make it smaller.")
    try:
        text = _decode(data, path)
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise ModelError(f"{path}: not a text file. Save it as plain text in UTF-8.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _decode(data: bytes, path: PathLike) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) // 4:  # UTF-16 without its mark
        return data.decode("utf-16-le" if odd > even else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        pass
    if b"\0" in data:
        raise UnicodeError
    # A line that an old editor added must not spoil the Greek in the others.
    lines = enumerate(data.splitlines(keepends=True), 1)
    return "".join(_decode_line(line, f"{path}, line {number}") for number, line in lines)


def _decode_line(line: bytes, where: str) -> str:
    """UTF-8, with Windows-1252 for a line or a stray byte that is not."""
    text = line.decode("utf-8", errors="surrogateescape")
    stray = "[\udc80-\udcff]"
    count = 0 if line.isascii() else len(re.findall(stray, text))
    if not count:
        return text
    if len(re.findall("[^\0-\x7f]", text)) > 2 * count:
        return re.sub(stray, lambda m: _western(m[0].encode(errors="surrogateescape")), text)
    # Western text has accents here and there; Cyrillic, Greek or Chinese has whole words of them.
    runs = re.findall(rb"[\x80-\x9f\xa1-\xff]{4,}", line.partition(b"#")[0])
    if any(len(set(run)) > 2 for run in runs):
        raise ModelError(
            f"{where}: the text is in a code page that the file does not name. Save it as UTF-8."
        )
    return _western(line)


def _western(data: bytes) -> str:
    return data.decode("cp1252", errors="replace")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, and move it over `path` once the block has written it."""
    given = as_path(path)
    target = Path(os.path.realpath(given))  # a link stays a link
    # The scratch file keeps the ending, by which Matplotlib and pandas choose a format.
    scratch = target.parent / f".{os.urandom(4).hex()}.{target.name[-40:]}"
    try:
        if given.exists() and not given.is_file():
            raise OSError("it is a folder or a device")
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with suppress(OSError):
            scratch.chmod(target.stat().st_mode & 0o7777)
        os.replace(scratch, target)
    except OSError as error:
        raise ModelError(
            f"{given}: cannot be written ({error.strerror or error}). Choose another place."
        ) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def same_file(first: PathLike, second: PathLike) -> bool:
    """Whether both paths lead to one file that exists."""
    return os.path.isfile(first) and os.path.isfile(second) and os.path.samefile(first, second)


def make_folder(path: PathLike) -> Path:
    """Make a folder for results now, so that a bad place is refused before the work."""
    folder = as_path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise OSError("it is read-only")
    except OSError as error:
        raise ModelError(
            f"{folder}: cannot be made or used ({error.strerror or error}). Choose another."
        ) from None
    return folder


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace", newline="\n")


def write_workbook(path: PathLike, title: str, header: Sequence[str], rows: Sequence[Any]) -> None:
    """Write a table atomically as an Excel workbook. Dates are dates, and all text stays text."""
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font

    book = openpyxl.Workbook()
    sheet = book.worksheets[0]
    sheet.title, sheet.freeze_panes = title, "A2"
    for r, row in enumerate((header, *rows), 1):
        for c, value in enumerate(row, 1):
            cell = sheet.cell(r, c)
            if isinstance(value, str):
                cell.value, cell.data_type = ILLEGAL_CHARACTERS_RE.sub(" ", value), "s"
            elif not isinstance(value, float) or math.isfinite(value):
                cell.value = value
            if r == 1:
                cell.font = Font(bold=True)
                width = max(len(value), len("2024-01-08 12:00")) + 2
                sheet.column_dimensions[cell.column_letter].width = width
    with replacing(path) as scratch:
        book.save(scratch)


def write_csv(path: PathLike, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Write a table atomically. Text that a spreadsheet would run as a formula stays text."""
    import csv

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    lines = [[inert(cell) for cell in row] for row in (header, *rows)]
    plain = all(cell.isascii() for row in lines for cell in row if isinstance(cell, str))
    # Excel takes a file for UTF-8 only when it has the mark.
    encoding = "utf-8" if plain else "utf-8-sig"
    with replacing(path) as scratch, scratch.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(lines)
