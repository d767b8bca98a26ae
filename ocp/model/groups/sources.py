"""An entry that names a file: `{ file = "ages.csv", column = "people" }`."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ocp.errors import ModelError, suggest
from ocp.formulas.formula import FormulaError
from ocp.model.origin import Origin, Place

if TYPE_CHECKING:
    from ocp.datafiles.tables import DataTable

FILE_KEYS = ("file", "column", "where", "sheet", "decimal", "encoding")
NOTES = ("label", "unit", "source", "assumed")
_PATH = re.compile(
    r"""(?P<key>\bfile["”'’]?[ \t]*=[ \t]*)"""
    r"""(?P<path>["“][^"”\n]*["”]|'[^'\n]*'|‘[^’\n]*’|[^\s,}#]+)"""
)
_OPTION = re.compile(
    r"--(decimal|sheet|encoding|origin|dates|weeks|time)\b"
    r"(?: (point|comma|iso|mmwr|[dmy]{3}\b|cp\d+|\d[\d-]*))?"
)


@dataclass(frozen=True)
class Source:
    """The entry's keys, and the `folder` of the model file, to which its path is relative."""

    keys: Mapping[str, Any]
    folder: str

    @property
    def file(self) -> Any:
        """The path, or a table that was given in its place."""
        file = self.keys["file"]
        if isinstance(file, int | float | list | None):
            raise FormulaError('`file` is not a path. Write, say, file = "ages.csv".')
        if not isinstance(file, str | os.PathLike):
            return file
        # A model written on Windows should open anywhere.
        return os.path.join(self.folder, os.path.expanduser(str(file).replace("\\", "/")))

    def word(self, key: str) -> str | None:
        """The text of a key that may be absent."""
        return None if self.keys.get(key) is None else str(self.keys[key])

    def table(self, expect: Iterable[str]) -> DataTable:
        """The rows that `where` selects, under their header."""
        from ocp.datafiles.tables import read_table

        where = self.keys.get("where", {})
        if not isinstance(where, Mapping):
            raise FormulaError('`where` selects rows. Write, say, where = { country = "ZAF" }.')
        table = read_table(
            self.file,
            expect=[*expect, *where],
            decimal=self.word("decimal"),
            sheet=self.word("sheet"),
            encoding=self.word("encoding"),
        )
        for column, value in where.items():
            table = table.where(column, value)
        return table


def relocated(text: str, file: str, target: str | os.PathLike[str]) -> str:
    """The text of the model `file`, with paths that lead to the same data from `target`."""
    old, new = (os.path.dirname(os.path.realpath(path)) for path in (file, target))

    def moved(entry: re.Match[str]) -> str:
        given = entry["path"].strip("\"'“”‘’ ").replace("\\", "/")
        path = os.path.join(old, given)
        if os.path.isabs(given) or not os.path.isfile(path):
            return entry[0]
        with suppress(ValueError):  # another drive has no relative path
            path = os.path.relpath(path, new)
        return entry["key"] + json.dumps(path.replace(os.sep, "/"), ensure_ascii=False)

    return text if old == new else _PATH.sub(moved, text)


def check_keys(raw: Mapping[str, Any], keys: Collection[str]) -> None:
    """Refuse a key that would be ignored."""
    for key in raw:
        if key not in keys:
            raise FormulaError(f"'{key!s:.40}' is not a key here. {suggest(str(key), keys)}")


@contextmanager
def reading() -> Iterator[None]:
    """Make a fault in a data file a fault of the entry that names the file."""
    try:
        yield
    except ModelError as error:
        raise FormulaError(in_keys(str(error))) from None


def warn_of(notes: Iterable[str], origin: Origin, place: Place) -> None:
    """Show the notes of the reader as warnings about the entry that names the file."""
    for note in dict.fromkeys(notes):
        origin.warn(place, in_keys(note))


def in_keys(message: str) -> str:
    """A message of the reader, with the keys of an entry in place of the command's options."""
    return _OPTION.sub(_as_key, message)


def _as_key(option: re.Match[str]) -> str:
    return f'{option[1]} = "{option[2] or "..."}"'
