"""A solution's values at chosen times."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ocp.model.groups.families import Families
from ocp.model.groups.values import ByFamily, by_key, long_form
from ocp.model.tables import Time
from ocp.named import Named
from ocp.results.blocks import Block, Table
from ocp.results.result import Result

MOST_ROWS = 24  # that fit a screen
SHOWN_TIMES = 6  # columns of numbers that fit a terminal


@dataclass(frozen=True, eq=False, repr=False)
class Samples(Result, Mapping[str, Any]):
    """A solution's values at chosen times: the result of `Solution.at`.

    Each is an array shaped like `t`, or a float if `t` is one time. As a mapping it holds `t`, the
    states, the controls, the definitions, the series, and `lambda_X` for the costate of X. The name
    of a family gives a row for each of its groups. The table has a row for each time. `families`
    and `time` are internal.

    Attributes:
        t: The time, or the times.
        states: The states.
        controls: The controls.
        definitions: The named formulas.
        costates: The costates, by the name of their state. A simulation has none.
        series: The known functions of time.

    Examples:
        >>> samples = ocp.simulate("education", {"alpha": "t/100"}).at([10, 20])
        >>> samples["alpha"].round(6).tolist()
        [0.1, 0.2]
    """

    t: Any
    states: Named[Any]
    controls: Named[Any]
    definitions: Named[Any]
    costates: Named[Any]
    series: Named[Any] = field(default_factory=Named)
    families: Families = field(default_factory=Families)
    time: Time | None = None

    _indexed = True

    @property
    def _time(self) -> Time | None:
        return self.time if self.time and self.time.calendar else None

    @cached_property
    def _columns(self) -> ByFamily:
        columns = {"t": self.t, **self.states, **self.controls, **self.definitions, **self.series}
        for state, values in self.costates.items():
            name = f"lambda_{state}"
            columns[f"costate of {state}" if name in columns else name] = values
        own = self.families.indices
        costates = {f"lambda_{family}": indices for family, indices in own.items()}
        return ByFamily(columns.items(), Families(self.families.groups, {**costates, **own}))

    def __getitem__(self, name: str) -> Any:
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def blocks(self) -> list[Block]:
        count = np.size(self.t)
        shown = np.unique(np.linspace(0, count - 1, SHOWN_TIMES).astype(int))
        columns = {name: np.ravel(values)[shown] for name, values in self._columns.items()}
        some = f"These are {len(shown)} of {count} times." * (len(shown) < count)
        return [*course_blocks(columns.pop("t"), columns, self._time), some]

    def _data(self) -> dict[str, Any]:
        series = ["series"] * bool(self.series)
        return self._fields("t", "states", "controls", "definitions", *series, "costates")

    def _table(self) -> Table:
        families = self._columns.families
        if not any(map(families.family_of, self._columns)):
            return Table.of_columns(self._columns)
        values = ByFamily(list(self._columns.items())[1:], families)
        return Table(*long_form(self.t, values, filter(None, map(families.family_of, self.states))))

    def summary(self, *kinds: str) -> dict[str, Any]:
        """These kinds of value. If they would not fit a screen, each family is one. Internal."""
        tables = [getattr(self, kind) for kind in kinds]
        crowded, shown = sum(map(len, tables)) > MOST_ROWS, {}
        for table in tables:
            for key, members in by_key(table, self.families if crowded else Families()).items():
                rows = [table[member] for member in members]
                if members == [key]:
                    shown[key] = rows[0]
                elif table is self.states:
                    shown[f"{key}, total"] = np.sum(rows, axis=0)
                else:
                    shown[f"{key}, mean"] = np.mean(rows, axis=0)
        return shown


def course_blocks(t: Any, values: Mapping[str, Any], time: Time | None) -> list[Block]:
    """A row for each name, and a column for each time."""
    rows = [[name, *np.ravel(row).tolist()] for name, row in values.items()]
    header = [f"t ({time.unit})" if time and time.unit else "t", *(f"{x:.5g}" for x in np.ravel(t))]
    if time and time.calendar:
        rows.insert(0, [header[0], *np.ravel(t).tolist()])
        header = ["date", *map(time.calendar.text, np.ravel(t))]
    more = f"... and {len(rows) - MOST_ROWS} more; --out or --json gives them all."
    return [Table(header, rows[:MOST_ROWS]), more * (len(rows) > MOST_ROWS)]
