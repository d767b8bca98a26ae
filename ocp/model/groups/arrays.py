"""A table's values in the order of the groups, from a wide table or from a long one."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.datafiles.labels import as_code
from ocp.formulas.formula import FormulaError
from ocp.model.groups.families import spelling
from ocp.model.groups.matching import Axes, Matcher, Places, Side


@dataclass(frozen=True)
class Labelled:
    """`values` is an array of objects, and `sides` has the labels of each axis that has any."""

    source: str
    values: Any
    sides: Sequence[Side | None]

    def aligned(self, matcher: Matcher) -> list[Any]:
        """The values in the order of the groups, with the last index running fastest."""
        if self.values.ndim != len(matcher.axes):
            raise wrong_size(self.source, self.values.shape, matcher.axes)
        table = self._oriented(matcher) if self.values.ndim == 2 else self
        found = np.full(matcher.shape, matcher.fill, dtype=object)
        rows, targets = [], []
        for index, side, count in zip(matcher.axes, table.sides, table.values.shape, strict=True):
            if (places := matcher.places(index, side, count, self.source)) is None:
                raise wrong_size(self.source, self.values.shape, matcher.axes)
            rows.append([row for row, place in enumerate(places) if place is not None])
            targets.append([place for place in places if place is not None])
        found[np.ix_(*targets)] = table.values[np.ix_(*rows)]
        return list(found.ravel())

    def _oriented(self, matcher: Matcher) -> Labelled:
        """The matrix with the first index down its rows, and with labels where they are implied."""
        from ocp.model.groups.columns import is_turned

        (a, b), (rows, columns) = matcher.axes, self.sides
        named = [
            side
            for side in self.sides
            if side and not (matcher.only_counts(a, side) and matcher.only_counts(b, side))
        ]
        straight, crossed = (
            sum(
                matcher.share(i, s.labels)
                for i, s in zip(pair, self.sides, strict=True)
                if s in named
            )
            for pair in ((a, b), (b, a))
        )
        turned = Labelled(self.source, self.values.T, (columns, rows))
        if matcher.axes[a] != matcher.axes[b] or crossed != straight:
            return turned if crossed > straight else self
        if len(named) == 1 and self.values.shape[0] == self.values.shape[1]:
            # A square table that is labelled along one side has that order along both.
            own = matcher.axes[a].counted and matcher.listing(a) is not matcher.listing(b)
            return self if own else Labelled(self.source, self.values, named * 2)
        first, second = (side.header if side else "" for side in self.sides)
        if {first, second} == {a, b}:
            return turned if first == b else self
        return turned if second and is_turned(first, second, matcher, self.source) else self


def wrong_size(source: str, shape: Sequence[int], axes: Axes) -> FormulaError:
    """The error for a table with too many values or too few."""
    given, needed = (" by ".join(map(str, s)) for s in (shape, map(len, axes.values())))
    return FormulaError(
        f"{source} has {given or 1} values, but [{','.join(axes)}] needs {needed}. "
        "Give one for each group."
    )


def from_long(
    source: str, sides: Sequence[Side], values: Sequence[Any], matcher: Matcher
) -> list[Any]:
    """The values of a table in long form, in which each row has a label for each index."""
    places = [_long_places(source, index, sides, matcher) for index in matcher.axes]
    found: dict[tuple[int | None, ...], Any] = {}
    for row, key in enumerate(zip(*places, strict=True)):
        if key in found:
            raise FormulaError(
                f"{source} has [{','.join(side.labels[row] for side in sides)[:80]}] twice. Keep "
                'one, or select rows with where = { column = "value" }.'
            )
        if None not in key:
            found[key] = values[row]
    keys = list(itertools.product(*map(range, matcher.shape)))
    absent = next((key for key in keys if key not in found), None)
    if absent is not None and matcher.fill is None:
        labels = (
            side.labels[own.index(i)] if i in own else group.labels[i]
            for side, own, group, i in zip(
                sides, places, matcher.axes.values(), absent, strict=True
            )
        )
        raise FormulaError(
            f"{source} has no value for [{','.join(labels)}]. Add a row for it; or, if absent rows "
            "have the value 0, add fill = 0."
        )
    return [found.get(key, matcher.fill) for key in keys]


def _long_places(source: str, index: str, sides: Sequence[Side], matcher: Matcher) -> Places:
    """The group of each row. Indices over the same groups pool their labels."""
    by_index = dict(zip(matcher.axes, sides, strict=True))
    side, listing = by_index[index], matcher.listing(index)
    pooled = [s for other, s in by_index.items() if s is side or matcher.listing(other) is listing]
    cells = list(dict.fromkeys(cell for one in pooled for cell in one.labels))
    # One label may be spelt in several ways, as 06001 and 6001 are.
    group = matcher.axes[index]
    same = {cell: group.find(cell) for cell in cells}
    keys = {
        cell: as_code(spelling(cell)) if found is None else found for cell, found in same.items()
    }
    labels = {key: cell for cell, key in keys.items()}
    distinct = Side(list(labels.values()), side.header, side.certain)
    if (places := matcher.places(index, distinct, len(labels), source)) is None:
        raise FormulaError(
            f"{source} has {len(labels)} labels for '{index}', which has {len(group)} groups. "
            "List the labels in [groups], and give the table those."
        )
    by_key = dict(zip(labels, places, strict=True))
    return [by_key[keys[cell]] for cell in side.labels]


def nested(values: list[Any], shape: Sequence[int]) -> list[Any]:
    """A flat list as the nested lists that `from_memory` reads."""
    for size in reversed(shape[1:]):
        values = [values[i : i + size] for i in range(0, len(values), size)]
    return values
