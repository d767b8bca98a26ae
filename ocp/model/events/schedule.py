"""An entry of [impulses]: when it happens, how large it is, and what it does to the states."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ocp.errors import ModelError, suggest
from ocp.formulas.formula import FormulaError
from ocp.model.entry import Entry, Quantity, read_entry, read_flag, read_list, read_quantity
from ocp.model.groups.expansion import Expander
from ocp.model.groups.families import Names, split_name
from ocp.model.origin import Origin
from ocp.named import normal_name

_OWN_KEYS = ("at", "jumps", "sizes", "optional", "just_after", "when", "at_start")
_KEYS = (*_OWN_KEYS, "every", "value", "range", "past", "label", "unit", "source", "assumed")
_EXAMPLE = '{ at = [1, 3], range = [0, 0.6], jumps = { S = "-p*S" } }'
_OCCURRENCE = re.compile(r"(.+?) ?\( ?([0-9]{1,9}) ?\)")


@dataclass(frozen=True)
class Schedule(Entry):
    """It happens at the times `at`, or `every` so often. `jumps` has the change of each state.

    The `value` or the `range` holds for each occurrence's size, unless `sizes` lists them. With
    none of the three it has no size. An `optional` one skips the times outside the horizon. One
    that is `just_after` comes a moment after each of its times. A rule has no times: it
    happens `when` a condition turns true, and if `at_start` also where that holds from the start.
    """

    at: tuple[Quantity, ...] = ()
    jumps: tuple[tuple[str, Entry], ...] = ()
    sizes: tuple[Entry, ...] = ()
    optional: bool = False
    just_after: bool = False
    when: Quantity | None = None
    at_start: bool = False

    def each_size(self, count: int) -> tuple[Entry | None, ...]:
        """The size of each of `count` occurrences."""
        if self.sizes and len(self.sizes) != count:
            raise FormulaError(
                f"there are {len(self.sizes)} sizes for {count} occurrences. Give one for each, "
                "or one `value` or `range` for all."
            )
        sized = self.value is not None or self.range is not None
        return self.sizes or (Entry(self.value, self.range) if sized else None,) * count

    def to_data(self) -> Any:
        """The entry as JSON can hold it and `read_schedule` reads it."""
        own = {
            "at": [Entry(time).to_data() for time in self.at],
            "sizes": [size.to_data() for size in self.sizes],
            "optional": self.optional,
            "just_after": self.just_after,
            "jumps": {state: jump.to_data() for state, jump in self.jumps},
        }
        if self.when is not None:
            own |= {"when": Entry(self.when).to_data() or "0", "at_start": self.at_start}
        return self.to_table() | {key: part for key, part in own.items() if part}

    def __str__(self) -> str:
        times = ", ".join(str(Entry(time)) for time in self.at)
        parts = [f"at {times}" if self.every is None else f"every {Entry(self.every)}"]
        parts = parts if self.when is None else [f"when {Entry(self.when)}"]
        if self.sizes:
            parts.append(f"of sizes {', '.join(map(str, self.sizes))}")
        elif self.value is not None or self.range is not None:
            parts.append(f"of size {super().__str__()}")
        changes = ", ".join(f"{state} += {jump}" for state, jump in self.jumps)
        return f"{' '.join(parts)} ({changes})"


def occurrence_name(name: str, index: int) -> str:
    """The name of the size of an occurrence, which are counted from 1: `p(1)` for index 0."""
    return f"{name}({index + 1})"


def split_occurrence(text: str) -> tuple[str, int] | None:
    """The impulse and the index, if the text is such a name."""
    match = _OCCURRENCE.fullmatch(text)
    return None if match is None else (match[1], int(match[2]) - 1)


def read_schedule(raw: Any, names: Names, base: Entry | None = None) -> Schedule:
    """What `raw` leaves unsaid is kept from `base`. A bare number or range is the size."""
    if isinstance(raw, Schedule):
        return raw
    if not isinstance(raw, Mapping) or "steps" in raw:
        if base is None:
            raise FormulaError(f"an impulse is a table. Write, say, {_EXAMPLE}.")
        if isinstance(raw, list | tuple) and len(raw) != 2:
            raise FormulaError("a list is a range. For each size write { sizes = [...] }.")
        size = read_entry(raw, names)
        raw = {"value": size.value} if size.range is None else {"range": size.range}
    for key in raw:
        if key not in _KEYS:
            remedy = suggest(str(key), _KEYS)
            raise FormulaError(f"'{str(key)[:40]}' is not a key of an impulse. {remedy}")
    if len(timing := [f"`{key}`" for key in ("at", "every", "when") if key in raw]) > 1:
        raise FormulaError(f"the times are given twice. Keep {' or '.join(timing)}.")
    if len({"value", "range", "sizes"} & set(raw)) > 1:
        raise FormulaError("the size is given twice. Keep one of `value`, `range` and `sizes`.")
    old = base if isinstance(base, Schedule) else Schedule()
    new = read_entry({key: raw[key] for key in raw if key not in _OWN_KEYS}, names, old)
    assert isinstance(new, Schedule)
    new = replace(new, **_own_changes(raw, names))
    if new.when is not None and (new.sizes or new.just_after):
        raise FormulaError(
            "a rule has no list of times, so it takes no `sizes` or `just_after`. Remove it."
        )
    timed = new.at or new.every is not None or new.when is not None
    if (base is None or old.jumps) and not (new.jumps and timed):
        missing = "`at` or `every`, or `when`" if new.jumps else "`jumps`"
        raise FormulaError(f"the impulse has no {missing}. Write, say, {_EXAMPLE}.")
    return new


def _own_changes(raw: Mapping[str, Any], names: Names) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    if "every" in raw:
        changes |= {"at": (), "when": None}
    if "when" in raw:
        changes |= {"at": (), "every": None, "when": read_quantity(raw["when"], names)}
    if "at" in raw:
        times = tuple(read_quantity(time, names) for time in read_list(raw["at"], "at"))
        if len(set(times)) < len(times):
            raise FormulaError("a time stands twice in `at`. Keep one.")
        changes |= {"at": times, "every": None, "when": None}
    if "value" in raw or "range" in raw:
        changes["sizes"] = ()
    if "sizes" in raw:
        sizes = (read_entry(size, names) for size in read_list(raw["sizes"], "sizes"))
        changes |= {"sizes": tuple(sizes), "value": None, "range": None}
    changes |= {
        key: read_flag(raw[key], key)
        for key in ("optional", "just_after", "at_start")
        if key in raw
    }
    if "jumps" in raw:
        changes["jumps"] = _read_jumps(raw["jumps"], names)
    return changes


def _read_jumps(raw: Any, names: Names) -> tuple[tuple[str, Entry], ...]:
    if not isinstance(raw, Mapping):
        raise FormulaError('`jumps` gives the change of each state. Write { S = "-p*S" }.')
    table, families = {normal_name(str(key)): item for key, item in raw.items()}, names.families
    states = {split_name(name)[0]: None for name in names if names[name] == "states"}
    for key in table:
        if split_name(key)[0] not in states:
            raise FormulaError(f"'{key[:40]}' in `jumps` is not a state. {suggest(key, states)}")
        # Under "p[a]", a bare S could be that one group or all of them.
        if key in families:
            raise FormulaError(f'{key} in `jumps` has groups. Write "{families.written(key)}".')
    try:
        expander = Expander(families, Origin(), lambda item, *_: item)
        table = expander.expand(table, ("jumps",), of_names=True).entries
    except ModelError as error:
        raise FormulaError(str(error)) from None
    if unknown := [key for key in table if key not in names]:
        raise FormulaError(f"'{unknown[0][:40]}' in `jumps` is not a state. Remove its index.")
    jumps = {state: read_entry(jump, names) for state, jump in table.items()}
    for state, jump in jumps.items():
        if jump.formula.steps[-1][0] == "==":
            raise FormulaError(f"a jump is a change. To set {state} to x, write x - {state}.")
    return tuple((state, jumps[state]) for state in sorted(jumps))
