"""`Result`: the base of everything that a public function returns."""

from __future__ import annotations

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from datetime import date, datetime
from operator import attrgetter
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ocp.files import PathLike
from ocp.model.groups.values import briefly
from ocp.model.problem import Problem
from ocp.model.tables import Time
from ocp.results.blocks import Block, Table, as_html, as_text, reworded

if TYPE_CHECKING:
    import pandas


def former_name(name: str) -> Any:
    """A class attribute that keeps a released name working for what is now called `name`."""
    return property(attrgetter(name), doc=f"The former name of `{name}`.")


class Result(ABC):
    """The base of every result.

    A result never changes. It prints as its command does, and as tables in Jupyter.

    Examples:
        >>> result = ocp.icer([("none", 0, 0), ("screen", 100, 4)])
        >>> result.to_dict()["frontier"]
        ['none', 'screen']
        >>> result.to_pandas()["cost"].tolist()
        [0.0, 100.0]
        >>> result.to_csv("ranking.csv")
    """

    # A subclass is a frozen dataclass with `repr=False`. It gives `blocks`, `_data` and `_table`.
    _indexed: ClassVar[bool] = False  # whether the table's first column names its rows

    @abstractmethod
    def blocks(self) -> list[Block]:
        """The paragraphs and tables that the terminal, a notebook and the report show. Internal."""

    @abstractmethod
    def _data(self) -> dict[str, Any]:
        """The content of `to_dict`. It may hold arrays, mappings, dataclasses and other results."""

    @abstractmethod
    def _table(self) -> Table:
        """The content of `to_pandas` and `to_csv`."""

    @property
    def _time(self) -> Time | None:
        """That of the model, for a result that has one with dates."""
        for holder in (self, getattr(self, "solution", None)):
            if isinstance(problem := getattr(holder, "problem", None), Problem):
                return problem.tables.time if problem.tables.time.calendar else None
        return None

    def shown(self, **options: Any) -> list[Block]:
        """The blocks, with the date beside each time if the model has dates. Internal."""
        blocks, time = self.blocks(**options), self._time
        return blocks if time is None else [reworded(block, time.dated) for block in blocks]

    def _dated_table(self) -> Table:
        return self._table() if self._time is None else self._table().with_dates(self._time)

    def _fields(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def to_dict(self) -> dict[str, Any]:
        """Give what the command prints with `--json`.

        Returns:
            Lists, dicts, text and numbers, with None for a number that is not finite.
        """
        return dict(jsonable(self._dated()))

    def _dated(self) -> dict[str, Any]:
        """`_data`, with the date of each time where the model has a calendar."""
        data = self._data()
        if self._time is not None and "t" in data and not data.get("relative"):  # then t is a share
            return {**data, "dates": dates_of(self._time, jsonable(data["t"]))}
        return data

    def _contents(self, **options: Any) -> dict[str, Any]:
        """What `to_dict` gives. A large result leaves its arrays as they are, for `json_pieces`."""
        return self.to_dict(**options)

    def to_pandas(self) -> pandas.DataFrame:
        """Give the main table of the result.

        Returns:
            The table. Each class says what its rows are.
        """
        import pandas

        table = self._dated_table()
        frame = pandas.DataFrame(list(table.rows), columns=list(table.header))
        return frame.set_index(table.header[0]) if self._indexed else frame

    def to_csv(self, path: PathLike) -> None:
        """Write the main table as CSV, with an empty cell for a missing number.

        Args:
            path: The file, which is replaced if it exists.

        Raises:
            ModelError: The file cannot be written.
        """
        self._dated_table().to_csv(path)

    def __repr__(self) -> str:
        return f"{type(self).__name__}\n{as_text(self.shown())}"

    def _repr_html_(self) -> str | None:
        return as_html(self.shown())


def dates_of(time: Time, t: Any) -> Any:
    """The date of one time, or of each of several, as text."""
    assert time.calendar is not None
    return [*map(time.calendar.exact_text, t)] if np.ndim(t) else time.calendar.exact_text(t)


def heading(problem: Problem) -> list[Block]:
    """The model's title and source, and which of its values are assumed."""
    tables = problem.tables
    lines = [tables.title + f" ({tables.source})" * bool(tables.source)] * bool(tables.title)
    if problem.assumed:
        values = ", ".join(
            f"{name}={problem[name]}" if name in problem else name
            for name in briefly(problem.assumed, tables.families)
        )
        lines.append(f"Assumed, not given by the source: {values}")
    return ["\n".join(lines)]


def json_pieces(item: Any) -> Iterator[str]:
    """The JSON text, one value of a mapping at a time, so that it is never held whole."""
    if not (isinstance(item, Mapping) and item):
        yield json.dumps(jsonable(item), allow_nan=False)
        return
    for i, (key, value) in enumerate(item.items()):
        yield f"{', ' if i else '{'}{json.dumps(str(key))}: "
        yield from json_pieces(value)
    yield "}"


def jsonable(item: Any) -> Any:
    """Results, records, mappings and arrays as strict JSON takes them: null if not finite."""
    if isinstance(item, float):
        return float(item) if math.isfinite(item) else None
    if isinstance(item, date):
        return item.isoformat(timespec="minutes") if isinstance(item, datetime) else str(item)
    if isinstance(item, Result):
        return item.to_dict()
    if isinstance(item, Mapping):
        return {str(key): jsonable(value) for key, value in item.items()}
    if isinstance(item, np.ndarray | np.generic):
        finite = item.dtype.kind == "f" and np.isfinite(item).all()
        return item.tolist() if finite else jsonable(item.tolist())
    if isinstance(item, list | tuple):
        return [jsonable(value) for value in item]
    return jsonable(vars(item)) if is_dataclass(item) else item
