"""Where a problem came from, so that an error can name the file, the line and the entry."""

from __future__ import annotations

import os
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Protocol

from ocp.errors import ModelError, ModelWarning
from ocp.formulas.formula import FormulaError
from ocp.model.reading.toml import key_positions
from ocp.named import normal_name


class Timetable(Protocol):
    """The events of a file, whose order must stay clear whatever values are set."""

    def check(self, parameters: Mapping[str, float], start: float, end: float) -> None:
        """Raise a `ModelError` if two events that conflict happen at one time."""


Place = tuple[str, ...]  # a table and the keys below it: ("dynamics", "S")

_DERIVATIVE = re.compile(r"d\((.+)\)/dt|d(.+)/dt|d/dt\(?([^()]+)\)?|(.+)['′’\u0307]")
_ADJOINT = re.compile(r"d\(lambda_(.+)\)/dt")  # as `derive` prints it


@dataclass(frozen=True)
class Origin:
    """`changed` lists the entries that were set after reading, which have no line in the file.

    `moved` gives the place of those that a scenario has replaced. An SBML file has a `timetable`.
    """

    file: str = ""
    text: str = field(default="", repr=False)
    changed: frozenset[Place] = frozenset()
    moved: Mapping[Place, Place] = field(default_factory=dict, hash=False)
    timetable: Timetable | None = field(default=None, repr=False, compare=False)

    @property
    def folder(self) -> str:
        """The folder to which the paths in the model are relative."""
        return os.path.dirname(self.file)

    def after(self, places: Collection[Place], scenario: str | None = None) -> Origin:
        """The origin once these entries have been replaced, by a scenario or by the caller."""
        if scenario is None:
            return replace(self, changed=self.changed.union(places))
        moved = {place: ("scenarios", scenario, place[1]) for place in places}
        return replace(self, changed=self.changed.difference(places), moved={**self.moved, **moved})

    def error(self, place: Place, message: str) -> ModelError:
        """A `ModelError` whose message starts with the place."""
        return ModelError(self._placed(place, message))

    def warn(self, place: Place, message: str) -> None:
        """Issue a `ModelWarning` whose message starts with the place."""
        warnings.warn(self._placed(place, message), ModelWarning, stacklevel=2)

    def _placed(self, place: Place, message: str) -> str:
        line = None
        if place[:2] not in self.changed:
            place = self.moved.get(place[:2], place)
            line = self.line(place)
        entry = f"[{place[0]}] {'.'.join(place[1:])}".strip() if place else ""
        parts = (self.file, f"line {line}" if line else "", entry[:200])
        where = ", ".join(part for part in parts if part)
        return f"{where}: {message}" if where else message

    @contextmanager
    def at(self, *place: str) -> Iterator[None]:
        """Give a place to any `FormulaError` raised inside the block."""
        try:
            yield
        except FormulaError as error:
            raise self.error(place, str(error)) from error.__cause__

    def line(self, place: Place) -> int | None:
        """The line that spells the longest start of `place`. That of S[a] stands for S[0-4]."""
        best, found = (0, False), None
        for path, position in key_positions(self.text).items():
            spelt = [(normal_name(key), key_name(place[:i], key)) for i, key in enumerate(path)]
            pairs = list(zip(place, spelt, strict=False))
            if len(path) <= len(place) and all(_stem(key) in map(_stem, s) for key, s in pairs):
                fit = (len(path), all(key in spellings for key, spellings in pairs))
                best, found = (fit, position) if fit > best else (best, found)
        return None if found is None else self.text.count("\n", 0, found) + 1


def _stem(key: str) -> str:
    return key.partition("[")[0]


def key_name(table: Place, key: str) -> str:
    """The name that a key stands for in a table: `dS/dt`, `S'`, `Ṡ` and `S(0)` all mean `S`."""
    name = normal_name(key)
    if table in ((), ("time",), ("objective",)):
        return name.lower().replace("imise", "imize")
    if table == ("claims",):
        return name.lower().replace("r_0", "r0")
    if table == ("claims", "controls"):
        return name.removesuffix("(t)").removesuffix("*")
    if table == ("claims", "adjoints") and (match := _ADJOINT.fullmatch(name)):
        return match[1]
    if table == ("states",):
        return name.removesuffix("(0)")
    if table == ("history",):
        return name.removesuffix("(t)")
    if table == ("dynamics",) and len(name) < 200:
        spelt = unicodedata.normalize("NFD", "".join(name.split()).replace("(t)", ""))
        match = _DERIVATIVE.fullmatch(spelt)
        return normal_name(match[match.lastindex or 0]) if match else name
    return name
