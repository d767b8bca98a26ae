"""The table [groups], and the families that the keys of the other tables declare."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from ocp.datafiles.labels import is_total, mentions_total
from ocp.errors import ModelError, suggest
from ocp.formulas.formula import CONSTANTS, FUNCTIONS, FormulaError
from ocp.formulas.parser import is_name
from ocp.model.groups.bands import band_made_a_date, in_order_of_age, is_sorted_as_text, read_band
from ocp.model.groups.families import Families, Group, as_label, spelling, split_name
from ocp.model.groups.listings import Listing, shown
from ocp.model.groups.sources import FILE_KEYS, Source, check_keys, reading, warn_of
from ocp.model.origin import Origin, Place

if TYPE_CHECKING:
    from ocp.datafiles.tables import DataTable

MAX_GROUPS = 10_000
_ROUNDED = 1e-4  # by which a published total may miss the sum of its parts
_FEWEST_PARTS = 3  # one of fewer rows often equals the sum of the others by chance


def read_groups(
    table: Mapping[str, Any], ordered: Collection[str], origin: Origin
) -> tuple[dict[str, Group], dict[str, Listing]]:
    """Each index with its group and its listing. A second index over the same groups shares both.

    The formulas use the order of the indices `ordered`.
    """
    groups: dict[str, Group] = {}
    listings: dict[str, Listing] = {}
    for index, raw in sorted(table.items(), key=lambda item: isinstance(item[1], str)):
        with origin.at("groups", index), reading():
            if not is_name(index) or index in ("t", "sum", *CONSTANTS):
                raise FormulaError("this cannot be an index. Use a letter other than t.")
            if isinstance(raw, str):
                first = _first_index(raw, table, groups)
                groups[index], listings[index] = groups[first], listings[first]
            else:
                listings[index] = Listing(typed=isinstance(raw, list | tuple | range))
                groups[index] = _group(raw, listings[index], origin, ("groups", index))
    for index, group in groups.items():
        # An index over some of the labels finds its neighbours among all of them.
        listings[index].order_matters = any(
            groups[other] is group or (not group.counted and group.includes(groups[other]))
            for other in ordered
        )
    arranged: dict[int, Group] = {}
    for index, group in groups.items():
        if id(group) not in arranged:
            arranged[id(group)] = _arranged(group, listings[index], index, table[index], origin)
    groups = {index: arranged[id(group)] for index, group in groups.items()}
    families = Families(groups)
    for index, group in groups.items():
        if clash := next(filter(families.index_in, group.labels), None):
            raise origin.error(
                ("groups", index),
                f"the label '{clash}' would be read as an index. Rename the index.",
            )
    return {index: groups[index] for index in table}, listings


def groups_to_data(groups: Mapping[str, Group]) -> dict[str, Any]:
    """The table as `read_groups` reads it, with no file."""
    data: dict[str, Any] = {}
    for index, group in groups.items():
        first = next(name for name, other in groups.items() if other is group)
        own = len(group) if group.counted else list(group.labels)
        data[index] = own if first == index else first
    return data


def _first_index(raw: str, table: Mapping[str, Any], groups: Mapping[str, Group]) -> str:
    name = raw.strip()
    for _ in table:  # c = "b" and b = "a", in any order
        name = table[name].strip() if isinstance(table.get(name), str) else name
    if name in groups:
        return name
    raise FormulaError(
        f"'{raw[:40]}' is not another index. {suggest(raw, groups)} For groups of its own give a "
        'count, a list such as ["young", "old"], or { file = "ages.csv", column = "age" }.'
    )


def _arranged(group: Group, listing: Listing, index: str, raw: Any, origin: Origin) -> Group:
    """Labels from data follow their ages where that matters. Typed ones stay as they are."""
    if group.counted:
        return group
    labels = list(group.labels)
    if not listing.typed:
        file = raw.get("file") if isinstance(raw, Mapping) else None
        labels = listing.arranged(labels, str(file) if isinstance(file, str) else "the table")
    elif in_order_of_age(labels) and (is_sorted_as_text(labels) or listing.order_matters):
        listing.doubt = f"[groups] has them in the order {shown(labels)}, which is not that of age"
    if listing.order_matters and (by_age := in_order_of_age(labels)):
        origin.warn(
            ("groups", index),
            f"the formulas use the order of these groups, as with [{index}+1], and it is "
            f"{shown(labels)}. If people age through them, list them as {shown(by_age)}.",
        )
    return Group(tuple(labels))


def _group(raw: Any, listing: Listing, origin: Origin, place: Place) -> Group:
    from ocp.datafiles.formats import as_cell

    if isinstance(raw, numbers.Integral) and not isinstance(raw, bool):
        _check_count(int(raw))
        return Group(tuple(str(number + 1) for number in range(raw)), counted=True)
    if isinstance(raw, Mapping):
        source = Source(raw, origin.folder)
        raw, notes = _labels_in_file(source)
        listing.column = source.word("column") or ""
        warn_of(notes, origin, place)
    elif getattr(raw, "ndim", 1) != 1:
        raise FormulaError("the labels are not one list. Give one column, such as table.age.")
    elif hasattr(raw, "to_numpy"):  # a column of a frame, like that of its file, may hold a total
        listing.column = str(getattr(raw, "name", None) or "")
        raw = [label for label in raw if not is_total(as_cell(label))] or raw
    if not isinstance(raw, Iterable) or isinstance(raw, set | frozenset):
        raise FormulaError('this is neither a count nor a list. Write 16, or ["young", "old"].')
    labels = [as_label(as_cell(label)) for label in raw]
    _check_count(len(labels))
    seen = set()
    for label in labels:
        if not label or spelling(label) in seen:
            fault = f"the label '{label[:40]}' is given twice" if label else "a label is empty"
            raise FormulaError(f"{fault}. Give each group a label of its own.")
        seen.add(spelling(label))
    return Group(tuple(labels))


def _check_count(count: int) -> None:
    if not 0 < count <= MAX_GROUPS:
        raise FormulaError(f"there are {count:,} groups. Give from 1 to {MAX_GROUPS:,}.")


def _labels_in_file(source: Source) -> tuple[list[str], list[str]]:
    """A column's labels, each once, as a table in long form repeats them; and notes on them."""
    check_keys(source.keys, FILE_KEYS)
    if "file" not in source.keys or not (column := source.word("column")):
        raise FormulaError(
            'labels need a file and a column: { file = "ages.csv", column = "age" }.'
        )
    table = source.table([column])
    cells = table.text(column)
    if "" in cells:
        raise table.error(cells.index(""), column, "the label is missing. Give each row one.")
    labels = list({spelling(cell): cell for cell in cells}.values())
    labels, notes = [label for label in labels if not is_total(label)] or labels, [*table.notes]
    if date := band_made_a_date(labels):
        notes.append(
            f"In {table.source}, the label '{date}' looks like an age band that a spreadsheet has "
            "made a date, so its place among the ages is unknown. Write it again, as text."
        )
    parts = table.take([row for row, cell in enumerate(cells) if not is_total(cell)])
    if whole := _sum_of_the_others(parts, column):
        if mentions_total(whole):
            return [label for label in labels if spelling(label) != spelling(whole)], notes
        notes.append(
            f"In {table.source}, the row '{whole[:40]}' equals the sum of the others, and was "
            "taken as a group. If it is their total, remove it or call it Total."
        )
    return labels, notes


def _sum_of_the_others(table: DataTable, column: str) -> str | None:
    """The label of the first or the last row, if some column makes that a total."""
    cells = table.text(column)
    if len(cells) < _FEWEST_PARTS or len(set(cells)) < len(cells):
        return None
    enough = len(cells) > _FEWEST_PARTS
    ends = [i for i in (-1, 0) if mentions_total(cells[i]) or (enough and not read_band(cells[i]))]
    for row, header in itertools.product(ends, table.header):
        with suppress(ModelError):  # a column of words
            values = table.numbers(header)
            if values.min() > 0 and math.isclose(2 * values[row], values.sum(), rel_tol=_ROUNDED):
                return cells[row]
    return None


def declare(keys: Iterable[Place], known: Families, origin: Origin) -> Families:
    """Add the families that these keys name. Each key is the last part of its place."""
    written: dict[str, list[Place]] = {}
    for place in keys:
        family, subscripts = split_name(place[-1])
        if subscripts:
            written.setdefault(family, []).append(place)
    indices, homes = dict(known.indices), dict(known.tables)
    for family, places in written.items():
        with origin.at(*places[0]):
            if not is_name(family) or family in ("t", "sum", *FUNCTIONS, *known.groups):
                raise FormulaError(f"'{family[:40]}' cannot have indices. Choose another name.")
            if len(tables := list(dict.fromkeys(place[0] for place in places))) > 1:
                raise FormulaError(f"'{family}' is in [{tables[1]}] too. Rename one of the two.")
            subscripts_given = [split_name(place[-1])[1] for place in places]
            if len(set(map(len, subscripts_given))) > 1:
                raise FormulaError(
                    f"the entries of '{family}' differ in their indices. Give each as many."
                )
            axes: list[str] = []
            for given in zip(*subscripts_given, strict=True):
                axes.append(_index_of(given, known, axes))
            indices[family], homes[family] = tuple(axes), tables[0]
    return Families(known.groups, indices, homes)


def _index_of(subscripts: tuple[str, ...], known: Families, taken: list[str]) -> str:
    """The index over the fewest groups that hold all that is written in one position."""
    groups = known.groups
    named = [found[0] for found in map(known.index_in, subscripts) if found]
    labels = [subscript for subscript in subscripts if not known.index_in(subscript)]
    fitting = [
        index
        for index in dict.fromkeys([*named, *groups])
        if all(groups[index].includes(groups[other]) for other in named)
        and all(groups[index].pick(label) is not None for label in labels)
    ]
    if not fitting and named:
        return named[0]  # the entry that does not fit is refused in its own place
    if not fitting:
        raise FormulaError(
            f"'{labels[0][:40]}' is not an index, and no index has all of this name's labels. "
            f"Add it to [groups]. {suggest(labels[0], groups) if groups else ''}".strip()
        )
    exact = [i for i in fitting if all(groups[i].find(label) is not None for label in labels)]
    fitting = fitting if named else exact or fitting
    fewest = min((groups[index] for index in fitting), key=len)
    same = [index for index in fitting if groups[index] is fewest]
    return next((index for index in same if index not in taken), same[0])
