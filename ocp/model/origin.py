"""Where a problem came from, so that an error can name the file, the line and the entry."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ocp.errors import ModelError
from ocp.model.formula import FormulaError
from ocp.named import normal_name

Place = tuple[str, ...]  # a table and the keys below it: ("dynamics", "S")


@dataclass(frozen=True)
class Origin:
    """`changed` lists the entries that were set after reading, which have no line in the file."""

    file: str = ""
    text: str = field(default="", repr=False)
    changed: frozenset[Place] = frozenset()

    def error(self, place: Place, message: str) -> ModelError:
        """A `ModelError` whose message starts with the place."""
        line = None if place[:2] in self.changed else self.line(place)
        entry = f"[{place[0]}] {'.'.join(place[1:])}".strip() if place else ""
        parts = (self.file, f"line {line}" if line else "", entry[:200])
        where = ", ".join(part for part in parts if part)
        return ModelError(f"{where}: {message}" if where else message)

    @contextmanager
    def at(self, *place: str) -> Iterator[None]:
        """Give a place to any `FormulaError` raised inside the block."""
        try:
            yield
        except FormulaError as error:
            raise self.error(place, str(error)) from error.__cause__

    def line(self, place: Place) -> int | None:
        """The line that spells the longest start of `place`."""
        best, found = 0, None
        table: Place = ()
        for number, line in enumerate(self.text.split("\n"), start=1):
            if header := re.match(r"\s*\[+([^\[\]]+)\]+\s*(#|$)", line):
                table = path = _path(header[1])
            elif "=" in line and not line.lstrip().startswith("#"):
                path = table + _path(line.partition("=")[0])
            else:
                continue
            # The names of tables are read in any letter case.
            path = (path[0].lower(), *path[1:])
            if len(path) > best and path == place[: len(path)]:
                best, found = len(path), number
        return found


def _path(dotted: str) -> Place:
    return tuple(normal_name(key).strip("\"'") for key in dotted.split("."))
