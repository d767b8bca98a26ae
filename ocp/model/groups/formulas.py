"""Indices in formulas: those of an entry's name are put in as text, and sums are written out."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp.formulas.formula import Formula, FormulaError, Step
from ocp.formulas.parser import cleaned, parse
from ocp.model.groups.families import Bound, Families, Names, free_index, split_name

MAX_STEPS = 2_000_000  # about half a minute to load, and a gigabyte
# Keys of an entry that hold no formula.
_WORDS = ("label", "unit", "source", "assumed", "between")
_PIECE = re.compile(
    r"(?P<sum>\bsum ?\((?P<over>(?: ?\w+ ?,)+))|(?P<open>\()|(?P<close>\))"
    r"|(?<![\w.])(?P<name>[^\W\d][\w\u0300-\u036f]*+)(?P<subscripts> ?\[[^\[\]]*\])?"
)


@dataclass(frozen=True)
class ArrayFunction:
    """A Python function that gives an array over `indices`. It is traced once for all members."""

    function: Callable[..., Any]
    indices: tuple[str, ...]
    formulas: list[Formula] = field(default_factory=list)


@dataclass(frozen=True)
class Element:
    """One member's part of such a function."""

    whole: ArrayFunction
    bound: Bound

    def formula(self, names: Names) -> Formula:
        """The part as a formula in scalar names."""
        from ocp.formulas.tracing import trace_array

        whole, groups = self.whole, names.families.groups
        shape = tuple(len(groups[index]) for index in whole.indices)
        if not whole.formulas:
            numbers = dict(zip(whole.indices, np.indices(shape) + 1.0, strict=True))
            arrays = numbers | as_arrays(names.families)
            whole.formulas.extend(trace_array(whole.function, names, arrays, shape))
        return whole.formulas[np.ravel_multi_index([self.bound[i] for i in whole.indices], shape)]


def as_arrays(families: Families) -> dict[str, Any]:
    """Each family as an array of its members' names."""
    return {
        family: np.array(families.members(family)).reshape(families.shape(family))
        for family in families.indices
    }


def for_all_members(raw: Any, indices: tuple[str, ...]) -> Any:
    """An indexed entry with each Python function in it marked as one that gives an array."""
    if isinstance(raw, Mapping) and "steps" not in raw:
        return {key: for_all_members(item, indices) for key, item in raw.items()}
    if isinstance(raw, list | tuple):
        return [for_all_members(item, indices) for item in raw]
    return ArrayFunction(raw, indices) if callable(raw) else raw


def bind(raw: Any, bound: Bound, families: Families) -> Any:
    """An entry as it is written for one member, whatever its keys and however they are nested."""
    if isinstance(raw, ArrayFunction):
        return Element(raw, bound)
    if isinstance(raw, str):
        return _bind_text(raw, bound, families)
    if isinstance(raw, list | tuple):
        return [bind(item, bound, families) for item in raw]
    if not isinstance(raw, Mapping) or "steps" in raw:
        return raw
    entry = {}
    for key, item in raw.items():
        name = families.member(key, bound, partly=True) if families.family_of(str(key)) else key
        if name is not None:
            entry[name] = item if key in _WORDS else bind(item, bound, families)
    return entry


def for_each_member(key: str, raw: Any, names: Names) -> list[tuple[str, Any]]:
    """One number or formula that was given for `S`, `S[a]` or any other name, by scalar name."""
    families = names.families
    if key in names or split_name(key)[0] not in families:
        return [(key, raw)]
    key = families.written(key) if key in families else key
    found = ((families.member(key, bound), bound) for bound in families.each(families.free_in(key)))
    return [(name, bind(raw, bound, families)) for name, bound in found if name]


def _bind_text(text: str, bound: Bound, families: Families) -> str:
    if not bound:
        return text
    text = cleaned(text)
    scopes = [bound]  # one for each open bracket: a sum hides an index of the same name
    pieces, done = [], 0
    for piece in _PIECE.finditer(text):
        visible = scopes[-1]
        if piece["sum"] or piece["open"]:
            hidden = (piece["over"] or "").replace(",", " ").split()
            scopes.append({index: at for index, at in visible.items() if index not in hidden})
        elif piece["close"]:
            scopes = scopes[:-1] or scopes
        elif piece.start() >= done:
            name, end = piece["name"], piece.end("name")
            if name in families and piece["subscripts"]:
                name, end = families.member(piece[0], visible, partly=True), piece.end()
                if name is None:
                    name, end = "0", _after_arguments(text, end)
            elif name in visible:
                name = str(visible[name] + 1)
            elif piece["subscripts"]:  # square brackets as in exp[-k*a]
                inner = _bind_text(piece["subscripts"].strip()[1:-1], visible, families)
                name, end = f"{name}[{inner}]", piece.end()
            pieces += [text[done : piece.start()], name]
            done = end
    return "".join(pieces) + text[done:]


def _after_arguments(text: str, position: int) -> int:
    """The end of the (t - tau) that may follow a name."""
    if not re.match(r" ?\( ?t\b", text[position : position + 8]):
        return position
    depth = 0
    for end in range(position, len(text)):
        depth += (text[end] == "(") - (text[end] == ")")
        if text[end] == ")" and depth == 0:
            return end + 1
    return position


def read_formula(text: str, families: Families) -> Formula:
    """A formula in scalar names alone. Its text keeps the sums."""
    formula = parse(text, families.indices, families.groups)
    if not any(
        name in families.groups or split_name(name)[0] in families for name in formula.names
    ):
        return formula
    return _Expansion(formula, families).formula()


class _Expansion:
    """The steps between a sum's index and the sum itself are its term."""

    def __init__(self, written: Formula, families: Families) -> None:
        self.written, self.families = written, families
        self.sums = {step[1]: end for end, step in enumerate(written.steps) if step[0] == "sum"}
        self.steps: list[Step] = []
        self.moved: dict[int, int] = {}  # from a written step to its latest copy

    def formula(self) -> Formula:
        check_size(self.size())
        self.copy(0, len(self.written.steps), {})
        return Formula(tuple(self.steps), self.written.text)

    def size(self) -> int:
        total, repeats = 0, [1]
        for position, step in enumerate(self.written.steps):
            if position in self.sums:
                repeats.append(repeats[-1] * len(self.families.groups[step[1]]))
            elif step[0] == "sum":
                repeats.pop()
            total += repeats[-1]
        return total

    def emit(self, *step: Any) -> int:
        self.steps.append(step)
        return len(self.steps) - 1

    def copy(self, position: int, stop: int, bound: Bound) -> None:
        while position < stop:
            kind, *operands = self.written.steps[position]
            if position in self.sums:
                first, position = position + 1, self.sums[position]
                self.moved[position] = self.total(operands[0], first, position, bound)
            elif kind == "name":
                self.moved[position] = self.name(operands[0], bound)
            elif kind == "number":
                self.moved[position] = self.emit(kind, *operands)
            else:
                self.moved[position] = self.emit(kind, *(self.moved[i] for i in operands))
            position += 1

    def total(self, index: str, first: int, stop: int, bound: Bound) -> int:
        total = None
        for at in range(len(self.families.groups[index])):
            self.copy(first, stop, {**bound, index: at})
            term = self.moved[stop - 1]
            total = term if total is None else self.emit("+", total, term)
        assert total is not None
        return total

    def name(self, name: str, bound: Bound) -> int:
        if name in bound:
            return self.emit("number", bound[name] + 1.0)
        if name in self.families.groups:
            raise free_index(name, name)
        if split_name(name)[0] not in self.families:
            return self.emit("name", name)
        member = self.families.member(name, bound)
        return self.emit("number", 0.0) if member is None else self.emit("name", member)


def check_size(steps: int) -> None:
    """Refuse sums that would take too long to write out."""
    if steps > MAX_STEPS:
        raise FormulaError(
            f"written out for all groups, this passes the limit of {MAX_STEPS:,} operations. "
            "Give each inner sum a definition of its own, or use fewer groups."
        )
