"""New formulas from parsed ones. Working on steps, this serves text and Python functions alike."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping

from ocp.formulas.formula import AGGREGATES, Formula, Step, constant
from ocp.formulas.parser import parse

_LEAVES = ("number", "name")


def name_formula(name: str) -> Formula:
    """A name as a formula. It may be one that no user could type."""
    return Formula((("name", name),))


def renamed(formula: Formula, names: Mapping[str, str]) -> Formula:
    """The formula with other names."""
    if names.keys().isdisjoint(formula.names):
        return formula
    return Formula(
        tuple(("name", names.get(s[1], s[1])) if s[0] == "name" else s for s in formula.steps)
    )


def with_names(formula: Formula, parts: Mapping[str, Formula]) -> Formula:
    """The formula with a formula in place of some of its names."""
    return _spliced(formula, lambda step: parts.get(step[1]) if step[0] == "name" else None)


def compose(template: str, **parts: Formula | float) -> Formula:
    """A template such as "a - b", with a formula or a number for each of its names."""
    given = {n: part if isinstance(part, Formula) else constant(part) for n, part in parts.items()}
    outline = parse(template)
    steps = _spliced(outline, lambda step: given[step[1]] if step[0] == "name" else None).steps
    if not all(part.text for part in given.values()):
        return Formula(steps)
    words = re.compile(rf"\b({'|'.join(given)})\b")
    return Formula(steps, words.sub(lambda word: f"({given[word[0]].text})", template))


def part_of(formula: Formula, position: int) -> Formula:
    """The formula whose value is that of one step, with only the steps that it needs."""
    needed = {position}
    for i in range(position, -1, -1):
        if i in needed and formula.steps[i][0] not in _LEAVES:
            needed.update(formula.steps[i][1:])
    places = {old: new for new, old in enumerate(sorted(needed))}
    return Formula(tuple(_moved(formula.steps[i], places.__getitem__) for i in places))


def with_totals(formula: Formula, replace: Callable[[str, Formula], Formula | None]) -> Formula:
    """The formula with `replace(kind, h)` for each of integral(h), peak(h) and their like.

    Where that gives None, the total stays. So does at(h, time), which `with_dated` replaces.
    """

    def replacement(step: Step) -> Formula | None:
        of_horizon = step[0] in AGGREGATES and step[0] != "at"
        return replace(step[0], part_of(formula, step[1])) if of_horizon else None

    whole = _spliced(formula, replacement)
    return part_of(whole, len(whole.steps) - 1)


def with_dated(formula: Formula, replace: Callable[[Formula, Formula], Formula]) -> Formula:
    """The formula with `replace(h, time)` for each at(h, time)."""

    def replacement(step: Step) -> Formula | None:
        return replace(*(part_of(formula, i) for i in step[1:])) if step[0] == "at" else None

    whole = _spliced(formula, replacement)
    return part_of(whole, len(whole.steps) - 1)


def _spliced(formula: Formula, replacement: Callable[[Step], Formula | None]) -> Formula:
    steps: list[Step] = []
    places: list[int] = []
    for step in formula.steps:
        if (other := replacement(step)) is None:
            steps.append(_moved(step, places.__getitem__))
        else:
            _append(steps, other)
        places.append(len(steps) - 1)
    return Formula(tuple(steps))


def _append(steps: list[Step], formula: Formula) -> None:
    offset = len(steps)
    steps.extend(_moved(step, lambda i: i + offset) for step in formula.steps)


def _moved(step: Step, place: Callable[[int], int]) -> Step:
    return step if step[0] in _LEAVES else (step[0], *map(place, step[1:]))
