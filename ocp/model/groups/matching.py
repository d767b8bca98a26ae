"""Which group each row or column of a table belongs to.

Labels are evidence, and position decides only where there is none. Groups that the model only
counts take the labels of the first table that has any, and later tables are matched against those.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ocp.datafiles.labels import is_total, mentions_total
from ocp.errors import suggest
from ocp.formulas.formula import FormulaError
from ocp.model.groups.bands import same_bands
from ocp.model.groups.families import Group
from ocp.model.groups.listings import Listing, Listings, Naming, copied, shown

Axes = Mapping[str, Group]  # the indices of an entry's name, in order
Places = list[int | None]  # the position of each row's group, or None for a row of totals

_SERIAL = re.compile(r"(?:v|x|col(?:umn)?|\.\.\.)?[ _]?([0-9]{1,9})", re.IGNORECASE)
_NAME_THEM = "List the labels in [groups], and give every table those."


class Side(NamedTuple):
    """The labels along one side of a table, and the header above them.

    They are not `certain` where they are numbers that may as well be values, or number the rows.
    """

    labels: Sequence[str]
    header: str = ""
    certain: bool = True


@dataclass(frozen=True)
class Matcher:
    """Places the values of one entry. `notes` gathers what the user should be warned of.

    `fill` is the value of the members that the table leaves out, if the entry states one.
    """

    axes: Axes
    listings: Listings = field(default_factory=dict)
    fill: float | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of groups along each index."""
        return tuple(map(len, self.axes.values()))

    def on_trial(self) -> Matcher:
        """A copy that leaves no trace."""
        return replace(self, listings=copied(self.listings), notes=[])

    def listing(self, index: str) -> Listing:
        """What is known of the order of an index's groups."""
        return self.listings.get(index) or Listing()

    def knows(self, label: str) -> bool:
        """Whether the label is that of a group of any of the indices."""
        return any(g.find(label) is not None for index in self.axes for g in self._known(index))

    def share(self, index: str, labels: Sequence[str]) -> float:
        """The share of the index's groups that have one of these distinct labels."""
        found = (set(_locate(labels, group)) - {None} for group in self._known(index))
        return max(map(len, found)) / len(self.axes[index])

    def only_counts(self, index: str, side: Side) -> bool:
        """Whether the labels are the 0, 1, 2 or V1, V2, V3 that programs write for want of any."""
        group, labels = self.axes[index], self.without_totals(index, side.labels)
        numbers = [int(n[1]) if (n := _SERIAL.fullmatch(label)) else -1 for label in labels]
        if numbers not in (list(range(len(labels))), list(range(1, len(labels) + 1))):
            return False
        if group.counted:
            return len(labels) >= len(group) or self.fill is None
        found = [group.find(label) is not None for label in labels]
        # Ages 1 to 85 are not the groups 0 to 84, nor is a column of ages 0 to 84 those from 1.
        numbered = all(label.isdecimal() for label in (*group.labels, *labels))
        shifted = numbers[:1] == [1] or (any(found) and bool(side.header) and side.certain)
        return not all(found) and not (numbered and shifted)

    def without_totals(self, index: str, labels: Sequence[str]) -> list[str]:
        """The labels, less those of rows that add up others."""
        group = self.axes[index]
        totals = {label for label in labels if not label.isdecimal() and group.find(label) is None}
        # Among counted groups any label may be a group's, such as "total immunity".
        surplus = not group.counted or len(set(labels)) > len(group)
        totals = {x for x in totals if surplus and (is_total(x) or mentions_total(x))}
        if group.counted and len(set(labels) - totals) < len(group):
            totals = set(filter(is_total, totals))
        return [label for label in labels if label not in totals]

    def by_position(self, index: str, source: str, typed: bool = False) -> None:
        """Record that values are taken in the order of the groups. `typed` ones are a list."""
        listing = self.listing(index)
        if not (typed and listing.typed):
            listing.unlabelled = source
            self._doubt_position(index)

    def places(self, index: str, side: Side | None, count: int, source: str) -> Places | None:
        """The group of each of `count` rows, or None if they are too many or too few."""
        group = self.axes[index]
        labels = self.without_totals(index, side.labels) if side else []
        if side is None or self.only_counts(index, side):
            if (len(labels) if side else count) != len(group):
                return None
            self.by_position(index, source)
            if side is None:
                return list(range(count))
            group = Group(tuple(labels))
        elif group.counted:
            if (named := self._named(index, side._replace(labels=labels), source)) is None:
                return None
            group = named
        found = dict(zip(labels, self._checked(index, labels, group, source), strict=True))
        return [found.get(label) for label in side.labels]

    def _known(self, index: str) -> list[Group]:
        return [self.axes[index], *(naming.group for naming in self._namings(index))]

    def _namings(self, index: str) -> list[Naming]:
        """The index's own first. Two indices that are each given as 16 may be the same groups."""
        group = self.axes[index]
        listings = [self.listing(index), *self.listings.values()] if group.counted else []
        return [n for listing in listings for n in listing.namings if len(n.group) == len(group)]

    def _checked(self, index: str, labels: Sequence[str], group: Group, source: str) -> Places:
        found, seen = _locate(labels, group), set[int]()
        for label, position in zip(labels, found, strict=True):
            if position in seen:
                raise FormulaError(f"{source} has '{label[:40]}' twice. Keep one of the two.")
            seen.update(() if position is None else [position])
        strays = [label for label, position in zip(labels, found, strict=True) if position is None]
        missing = [label for position, label in enumerate(group.labels) if position not in seen]
        if missing and self.fill is None:
            instead = f", but has '{strays[0][:40]}'" if strays else ""
            raise FormulaError(
                f"{source} has no value for the group '{missing[0]}' of '{index}'{instead}. "
                "Give it the labels of [groups]"
                + ("." if strays else "; or, if absent groups have the value 0, add fill = 0.")
            )
        if strays:
            raise FormulaError(
                f"{source} has a value for '{strays[0][:40]}', which is not a group of '{index}'. "
                + suggest(strays[0], group.labels)
            )
        return found

    def _named(self, index: str, side: Side, source: str) -> Group | None:
        """Counted groups under this table's labels, in the order that the model has them in."""
        group, listing, labels = self.axes[index], self.listing(index), list(side.labels)
        if None not in _locate(labels, group):
            return self._learnt(index, Naming(source, group, True))
        for naming in self._namings(index):
            if None not in (found := _locate(labels, naming.group)):
                self._note_other_order(index, found, source, naming)
                return self._learnt(index, naming)
        if len(labels) != len(group):
            return None
        if set(labels) == set(map(str, range(len(group)))):
            if side.certain and side.header:
                return self._learnt(
                    index, Naming(source, Group(tuple(sorted(labels, key=int))), True)
                )
            self.notes.append(
                f"{source} numbers its rows {shown(labels)}, and they were taken in that order. "
                "If the numbers are those of the groups, sort the rows by them."
            )
        earlier = next((naming for naming in listing.namings if naming.certain), None)
        if earlier and side.certain:
            self._check_agreement(index, labels, source, earlier)
        elif side.certain:
            given, labels = labels, listing.arranged(labels, source)
            self._doubt_position(index)
            if labels != given:
                self.notes.append(
                    f"The groups of '{index}' were numbered in the order of their ages, because "
                    f"the formulas use their order: {listing.doubt}. {_NAME_THEM}"
                )
        return self._learnt(index, Naming(source, Group(tuple(labels)), side.certain))

    def _learnt(self, index: str, naming: Naming) -> Group:
        listing = self.listing(index)
        if naming not in listing.namings:
            listing.namings += (naming,)
        return naming.group

    def _note_other_order(self, index: str, found: Places, source: str, naming: Naming) -> None:
        if source != naming.source and found != sorted(found, key=lambda position: position or 0):
            self.notes.append(
                f"{source} has the groups of '{index}' in another order than {naming.source}. They "
                f"were matched by label, and are numbered as {shown(naming.group.labels)}. Values "
                f"without labels are taken in that order too. {_NAME_THEM}"
            )

    def _check_agreement(self, index: str, labels: list[str], source: str, earlier: Naming) -> None:
        """Labels that are not those of an earlier table leave only the position to go by."""
        found = _locate(labels, earlier.group)
        fault = (
            f"{source} has the label '{labels[found.index(None)][:40]}' for a group of '{index}', "
            f"but {earlier.source} has {shown(earlier.group.labels)}"
        )
        if any(position not in (None, row) for row, position in enumerate(found)):
            raise FormulaError(f"{fault}, and their order differs. Give both the same labels.")
        self.notes.append(
            f"{fault}. The labels do not match, so the rows were paired in the order in which they "
            "stand. Give both the same labels."
        )

    def _doubt_position(self, index: str) -> None:
        listing = self.listing(index)
        if listing.doubt and listing.unlabelled:
            self.notes.append(
                f"{listing.unlabelled} has no labels, so its values were taken in the order of the "
                f"groups, which may not be theirs: {listing.doubt}. Label the values, or list the "
                "groups in [groups] in the order that the values have."
            )


def _locate(labels: Sequence[str], group: Group) -> Places:
    """The position of each label in the group, by its spelling, or else by the band it names."""
    found = [group.find(label) for label in labels]
    if None in found and not group.counted:
        return list(same_bands(labels, group.labels) or found)
    return found
