"""Which curves of a solution to draw, and which of them share a panel."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.errors import ModelError
from ocp.model.groups.families import split_name
from ocp.model.origin import Origin
from ocp.model.problem import Problem
from ocp.named import normal_name
from ocp.numerics.batch import Array
from ocp.present.figures.curves.limits import Limit, limits
from ocp.present.figures.style import COLOURS, costate_symbol, literal, symbol
from ocp.solution.solution import Solution

KINDS = ("controls", "states", "definitions", "costates", "constraints")
_MOST_APART = 24  # curves that still get a panel each
_MOST_PANELS = 60


@dataclass(frozen=True)
class Quantity:
    """`kind` is one of KINDS, or "formula"; a costate has the name of its state.

    A constraint stands for the side that it limits, in its comparison number `part`. A family
    stands for its `members`: the total of states, and the mean of anything else.
    """

    kind: str
    name: str
    part: int = 0
    members: tuple[str, ...] = ()

    def values(self, solution: Solution, t: Array | None = None) -> Array | None:
        """At the times `t`, by default the solution's own. None if the solution has no such."""
        if self.kind == "formula":
            times = solution.t if t is None else t
            return np.broadcast_to(solution.evaluate(self.name, times), times.shape)
        if self.kind == "constraints":
            own = [limit for limit in limits(solution, t) if limit.name == self.name]
            return own[self.part].values if self.part < len(own) else None
        table = getattr(solution if t is None else solution.at(t), self.kind)
        if self.members and self.members[0] in table:
            combined = np.sum if self.kind == "states" else np.mean
            return np.asarray(combined([table[name] for name in self.members], axis=0))
        return table.get(self.name)

    @property
    def labels(self) -> str:
        """What tells a member from the rest of its family."""
        return ", ".join(split_name(self.name)[1])

    def levels(self, solution: Solution, among: Sequence[Limit]) -> list[tuple[Limit, Array]]:
        """The limits that restrict it, each with its level."""
        # One state may follow another by chance, as S does 1 - I; the limit is not on that one.
        by_name = self.kind in ("states", "controls") and not self.members
        among = [limit for limit in among if self.name in limit.names or not by_name]
        curve = self.values(solution) if among and self.kind != "costates" else None
        if curve is None or not np.isfinite(curve).all():
            return []
        return [(limit, level) for limit in among if (level := limit.on(curve)) is not None]

    @property
    def symbol(self) -> str:
        """As a paper prints it."""
        return (costate_symbol if self.kind == "costates" else symbol)(self.name)

    def axis(self, problem: Problem, titled: bool = False) -> str:
        """The symbol, with its unit."""
        if self.kind == "constraints":
            given = problem.tables.constraints.get(self.name)
            return literal((given and given.formula.text) or "", 24)  # a Python function has none
        if self.kind in ("costates", "formula"):
            return self.symbol
        entry = problem[self.members[0] if self.members else self.name]
        if entry.unit in ("", "1"):
            return self.symbol
        if titled and entry.label and len(self.name) > 6:
            return literal(entry.unit, 24)  # a long name as well would outrun the axis
        return f"{self.symbol} ({literal(entry.unit, 24)})"

    def title(self, problem: Problem, combined: bool = False) -> str:
        """The label that the model gives; if `combined`, with how a family became one curve."""
        if combined and self.members:
            how = "total" if self.kind == "states" else "mean"
            return f"{self.title(problem) or self.symbol}, {how}"
        if self.kind == "costates":
            return f"Costate of {symbol(self.name)}"
        if self.kind == "constraints":
            return literal(f"Constraint {self.name}", 32)
        name = self.members[0] if self.members else self.name
        return "" if self.kind == "formula" else literal(problem[name].label, 32)


Panel = Sequence[Quantity]


def quantity(solution: Solution, name: Any) -> Quantity:
    """What a user means by a name: a name of the model, `lambda_X`, or else a formula."""
    if not isinstance(name, str):
        raise ModelError(f"{str(name)[:40]} is not a name. Give names of the model, as text.")
    text, name, problem = name, normal_name(name), solution.problem
    for kind in KINDS[:3]:
        if name in getattr(problem, kind):
            return Quantity(kind, name)
    if name not in problem.parameters and name.removeprefix("lambda_") in problem.states:
        return Quantity("costates", name.removeprefix("lambda_"))
    return Quantity("formula", text)  # as typed, since I² is not I2


def _members(solution: Solution, name: Any) -> list[Quantity]:
    """What `I`, `I[south,a]` or `lambda_I` stands for; any other name stands for itself."""
    names = solution.problem.equations.names
    for prefix in ("", "lambda_") if isinstance(name, str) else ():
        key = name.removeprefix(prefix)
        if name not in names and split_name(key)[0] in names.families:
            with Origin().at("names"):
                return [quantity(solution, prefix + member) for member in names.selected(key)]
    return [quantity(solution, name)]


def whole_of(problem: Problem, panel: Panel) -> Quantity | None:
    """The family, if the panel holds several of its members and nothing else."""
    stems = {(one.kind, _family(problem, one)) for one in panel}
    if len(panel) < 2 or len(stems) > 1 or not (stem := _family(problem, panel[0])):
        return None
    return Quantity(panel[0].kind, stem, members=tuple(one.name for one in panel))


def combined(problem: Problem, panel: Panel) -> Panel:
    """The panel with a family as one curve, so that several runs can share it."""
    whole = whole_of(problem, panel)
    return [whole] if whole and whole.kind != "constraints" else panel


def _family(problem: Problem, one: Quantity) -> str | None:
    stem, subscripts = split_name(one.name)
    indexed = problem.tables.families.groups and subscripts and one.kind != "formula"
    return stem if indexed else None


def choose(solutions: Sequence[Solution], names: Any, default: Iterable[str]) -> list[Panel]:
    """The panels that `names` asks for, or else those of the kinds in `default`."""
    first, problem = solutions[0], solutions[0].problem

    def of_kind(kind: str) -> list[Quantity]:
        if kind == "constraints":
            return _limited(first, [])
        found = dict.fromkeys(name for one in solutions for name in getattr(one, kind))
        return [Quantity(kind, name) for name in found if name in problem.equations.names]

    def expand(name: Any) -> list[Quantity]:
        is_kind = isinstance(name, str) and name in KINDS and name not in problem.equations.names
        return of_kind(name) if is_kind else _members(first, name)

    if names is None:
        groups = [of_kind(kind) for kind in default]
        groups.append(_limited(first, [one for group in groups for one in group]))
        crowded = sum(not _family(problem, one) for group in groups for one in group) > _MOST_APART
        chosen = [panel for group in groups for panel in _by_family(problem, group, crowded)]
    else:
        chosen = []
        for item in (
            names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        ):
            if isinstance(item, list | tuple):
                chosen.append([one for name in item for one in expand(name)])
            else:
                group = expand(item)
                chosen += _by_family(problem, group, len(group) > _MOST_APART)
    chosen = [panel for panel in chosen if panel]
    if not chosen:
        raise ModelError("There is nothing of that kind to draw. Choose other `names`.")
    if len(chosen) > _MOST_PANELS:
        raise ModelError(
            f"That makes {len(chosen)} panels, and the limit is {_MOST_PANELS}. Choose fewer "
            "`names`, or let some share a panel by putting them in a list of their own."
        )
    return chosen


def _limited(solution: Solution, shown: Sequence[Quantity]) -> list[Quantity]:
    """What the constraints limit over time, as far as it is not shown already."""
    every, found = limits(solution), []
    covered = {limit for one in shown for limit, _ in one.levels(solution, every)}
    parts: Counter[str] = Counter()
    for limit in every:
        if limit.instant is None and limit not in covered:
            found.append(Quantity("constraints", limit.name, parts[limit.name]))
            covered.update(other for other in every if other.on(limit.values) is not None)
        parts[limit.name] += 1
    return found


def _by_family(problem: Problem, group: list[Quantity], crowded: bool) -> list[Panel]:
    """A panel for each family, and then the rest."""
    families: dict[str | None, list[Quantity]] = {}
    for one in group:
        families.setdefault(_family(problem, one), []).append(one)
    rest = families.pop(None, [])
    return [
        *families.values(),
        *_arrange(rest, crowded and (not families or len(rest) > _MOST_PANELS // 5)),
    ]


def _arrange(group: list[Quantity], crowded: bool) -> list[Panel]:
    """A panel each; or, in a crowd, one for each family such as S1, S2, ... or So, Sy."""
    if not crowded or len(group) <= 2:
        return [[one] for one in group]
    most = _MOST_PANELS // 5
    for stem in (r"\d+", r"(?<=.)_.*|\d+", r"(?<=.).+"):
        families: dict[str, list[Quantity]] = {}
        for one in group:
            families.setdefault(re.sub(stem, "", one.name), []).append(one)
        if len(families) <= min(most, len(group) // 2):
            return list(families.values())
    size = max(len(COLOURS) - 1, -(-len(group) // most))
    return [group[i : i + size] for i in range(0, len(group), size)]
