"""What a model keeps of its indexed entries, to save and show them as they were written."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ocp.model.entry import Entry
from ocp.model.groups.expansion import Statement
from ocp.model.groups.listings import Listings
from ocp.model.origin import Place


@dataclass(frozen=True)
class Written:
    """For each table, the statement behind each member and the entry that it gave.

    A member whose entry has been replaced since no longer follows its statement. The `listings`
    have what the model's data showed of its groups, against which later data are matched.
    """

    members: dict[Place, dict[str, tuple[Statement, Entry]]] = field(default_factory=dict)
    flows: dict[str, Statement] = field(default_factory=dict)
    listings: Listings = field(default_factory=dict)

    def statement(self, place: Place, name: str, entry: Entry) -> Statement | None:
        """The statement that `entry` follows, if any."""
        statement, first = self.members.get(place, {}).get(name, (None, None))
        return statement if statement and statement.data is not None and first == entry else None

    def adding(
        self, place: Place, statements: Mapping[str, Statement], entries: Mapping[str, Entry]
    ) -> Written:
        """The record with more statements in one table."""
        added = {name: (statement, entries[name]) for name, statement in statements.items()}
        return replace(self, members={**self.members, place: self.members.get(place, {}) | added})

    def compact(self, place: Place, entries: Mapping[str, Entry]) -> dict[str, Any]:
        """A table by its statements, and by name whatever follows none."""
        table: dict[str, Any] = {}
        for name, entry in entries.items():
            statement = self.statement(place, name, entry)
            table[statement.key if statement else name] = statement.data if statement else entry
        return table
