"""`equilibria`: where the model can rest, whether it stays there, and what moves that point."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocp.epidemic.chain_rule import Chain, finite
from ocp.epidemic.result import WIDEST, index_cell, named, settings_notes, values_text
from ocp.epidemic.stability.autonomous import STABLE, Autonomous, stability, system_notes
from ocp.epidemic.stability.roots import is_among, polished, search
from ocp.errors import check_count
from ocp.formatting import first_few
from ocp.model.features import refuse_features
from ocp.model.infection.compartments import held_controls, infection_of
from ocp.model.problem import Problem
from ocp.named import ByName, Named
from ocp.numerics.batch import Array, frozen
from ocp.numerics.signals import passing_on_signals
from ocp.results.blocks import Block, Table
from ocp.results.result import Result, heading
from ocp.solution.storage import Model, as_stated

if TYPE_CHECKING:
    from ocp.epidemic.stability.well_posed import WellPosed

MAX_STARTS = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(ByName):
    """`stability` is "stable", "unstable" or "marginal", where the `eigenvalues` do not decide.

    A counter that keeps growing is NaN in `states`. `indices[state][parameter]` is
    d log state / d log parameter, for each positive state; `other_indices` is the same for held
    controls and initial values. Both are empty if an eigenvalue is 0.
    """

    states: Named[float]
    disease_free: bool
    stability: str
    eigenvalues: Array
    indices: Named[Named[float]]
    other_indices: Named[Named[float]]

    @property
    def stable(self) -> bool:
        """Whether every eigenvalue has a negative real part."""
        return self.stability == STABLE

    @property
    def kind(self) -> str:
        """In a word: disease-free or endemic."""
        return "disease-free" if self.disease_free else "endemic"

    def __getitem__(self, name: str) -> float:
        return self.states[name]

    def keys(self) -> list[str]:
        return list(self.states)

    def __repr__(self) -> str:
        return f"{self.kind}, {self.stability}: {values_text(self.states)}"


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Result):
    """A sequence of equilibria, by rising infection: the result of `equilibria`.

    The table has a row for each.

    Attributes:
        problem: The model.
        found: The equilibria, which indexing and iterating also give.
        search: How they were looked for, in words.
        notes: What was taken as given, and any cautions.

    Examples:
        >>> endemic = ocp.equilibria("education")[-1]
        >>> endemic.stable, round(endemic["S"], 4)
        (True, 1.1966)
    """

    problem: Problem
    found: tuple[Equilibrium, ...]
    search: str
    notes: tuple[str, ...]

    @cached_property
    def well_posed(self) -> WellPosed:
        """Which states can turn `negative`, by which term, and the populations' `bounds`."""
        from ocp.epidemic.stability.well_posed import well_posed

        return well_posed(self.problem)

    def __getitem__(self, position: Any) -> Any:
        return self.found[position]

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self.found)

    def __len__(self) -> int:
        return len(self.found)

    def blocks(self) -> list[Block]:
        numbered = list(enumerate(self, start=1))
        blocks = heading(self.problem) + ["No equilibrium was found."] * (not numbered)
        for number, one in numbered:
            growing = [name for name, value in one.states.items() if math.isnan(value)]
            resting = {name: value for name, value in one.states.items() if name not in growing}
            rows = [("State", values_text(resting, 100)), ("Eigenvalues", _spectrum(one))]
            rows += [("Cumulative, still growing", ", ".join(growing))] * bool(growing)
            blocks.append(Table((), rows, f"Equilibrium {number}: {one.kind}, {one.stability}"))
        notes = "\n".join([self.search, *self.notes])
        return [*blocks, *self.index_tables(), notes, *self.well_posed.blocks()]

    def index_tables(self) -> list[Block]:
        """The indices of each stable endemic equilibrium. Internal."""
        stable = [(one, k) for k, one in enumerate(self, 1) if one.stable and not one.disease_free]
        return [table for pair in stable for table in _state_indices(*pair)]

    def _data(self) -> dict[str, Any]:
        keys = ("states", "stable", "stability", "disease_free", "indices", "other_indices")
        found = [
            {key: getattr(one, key) for key in keys}
            | {"eigenvalues": [[value.real, value.imag] for value in one.eigenvalues]}
            for one in self
        ]
        rest = self._fields("search", "notes") | {"assumed": self.problem.assumed}
        return {"equilibria": found} | rest | self.well_posed.data()

    def _table(self) -> Table:
        rows = [[one.kind, one.stability, *one.states.values()] for one in self]
        return Table(["kind", "stability", *self.problem.states], rows)


def _spectrum(one: Equilibrium) -> str:
    upper = [value for value in one.eigenvalues if value.imag >= 0]
    shown = [f"{v.real:.5g}" + f" ± {v.imag:.5g}i" * bool(v.imag) for v in upper]
    return first_few(shown, 12) or "none"


def _state_indices(one: Equilibrium, number: int) -> list[Block]:
    columns = {name: {**one.indices[name], **one.other_indices[name]} for name in one.indices}
    names = dict.fromkeys(n for column in columns.values() for n, i in column.items() if i != 0)
    states, title = list(columns)[:WIDEST], f"Sensitivity indices of equilibrium {number}"
    rows = [[n, *(index_cell(columns[state].get(n, 0.0)) for state in states)] for n in names]
    return [Table(["", *states], rows, title + " (more in the JSON)" * (len(columns) > WIDEST))]


@passing_on_signals
def equilibria(problem: Model, *, starts: int = 400, seed: int = 0) -> Equilibria:
    """Search the non-negative region for equilibria, by Newton's method. A search can miss one.

    Args:
        problem: The model, with `[epidemic]`. A control that is held constant takes its value, and
            every other is 0. `assume` is not applied, so a model with infected immigrants has no
            disease-free equilibrium.
        starts: How many random states to start from.
        seed: Their seed.

    Returns:
        The equilibria, each with its stability and its sensitivity indices.

    Raises:
        ModelError: The model has no `[epidemic]`, or has delays or impulses.

    Examples:
        >>> [(one.kind, one.stability) for one in ocp.equilibria("education")]
        [('disease-free', 'unstable'), ('endemic', 'stable')]
    """
    problem = as_stated(problem, "equilibria")
    refuse_features(problem, "The analysis of equilibria and their stability", "delays", "impulses")
    check_count(starts, "starts", 1, MAX_STARTS)
    check_count(seed, "seed", 0)
    with np.errstate(all="ignore"):
        system = Autonomous(problem)
        chain = Chain(problem)
        states = sorted(_states(system, starts, seed), key=lambda x: _by_infection(system, x))
        found = tuple(_described(system, chain, x) for x in states)
    notes = [*settings_notes(problem, assumed=False), *system_notes(system)]
    if off := [str(k) for k, x in enumerate(states, 1) if not system.reachable(x[system.live])]:
        notes.append(
            "The states are fractions that keep the sum 1. They have another sum at equilibrium "
            f"{', '.join(off)}, which the model therefore cannot reach."
        )
    if any((one.eigenvalues == 0).any() for one in found):
        notes.append(
            "An equilibrium with a zero eigenvalue is at a bifurcation or on a continuum of "
            "equilibria. Of a continuum only single points are listed: the disease-free state of "
            "R0, and where the model settles from its initial state."
        )
    if any(not len(one.eigenvalues) for one in found):
        notes.append("Where no eigenvalues are given, a rate has no finite slope.")
    if not any(one.disease_free for one in found):
        notes.append(_why_none_is_free(system))
    how = (
        f"Searched by Newton's method from {starts:,} random starts (seed {seed}) over ten decades "
        "of infection, from the disease-free state, and from the end of a long simulation. "
        "A search can miss an equilibrium."
    )
    return Equilibria(problem, found, how, tuple(notes))


def _states(system: Autonomous, starts: int, seed: int) -> list[Array]:
    """The equilibria with their counters. A continuum is stood for by a point or two."""
    roots: list[Array] = []
    states = []

    def add(y: Array, x: Array) -> None:
        roots.append(y)
        states.append(x.copy())
        states[-1][system.live] = y

    for x in (system.disease_free, system.trajectory[-1]):
        y = None if x is None else polished(system, x[system.live])
        if x is not None and y is not None and not is_among(system, y, roots):
            add(y, x)
    for y in search(system, starts, seed):
        if (system.eigenvalues(y) == 0).any():
            present = y[system.infected] > 0
            alike = any(np.array_equal(present, root[system.infected] > 0) for root in roots)
            if alike or y.max() > 100 * system.scale.max():
                continue
        if not is_among(system, y, roots):
            add(y, system.problem.numbers.initial)
    return states


def _by_infection(system: Autonomous, x: Array) -> tuple[float, float]:
    """Single precision, so that rounding does not order the points of a closed population."""
    y = x[system.live]
    return y[system.infected].sum(), -float(np.float32(y.sum()))


def _described(system: Autonomous, chain: Chain, x: Array) -> Equilibrium:
    y = x[system.live]
    eigenvalues, indices = system.eigenvalues(y), {}
    if len(eigenvalues) and eigenvalues.all():
        moves = zip(system.names, y, _moves(system, chain, x), strict=True)
        indices = {name: chain.split(row / value) for name, value, row in moves if value > 0}
    shown = x.copy()
    shown[system.counters] = np.where(system.counting(y) == 0, x[system.counters], np.nan)
    return Equilibrium(
        named(system.problem.states, shown),
        not y[system.infected].any(),
        stability(eigenvalues),
        frozen(eigenvalues),
        Named((name, pair[0]) for name, pair in indices.items()),
        Named((name, pair[1]) for name, pair in indices.items()),
    )


def _moves(system: Autonomous, chain: Chain, x: Array) -> Array:
    """(live, names): d state / d log value, by the implicit function theorem."""
    e, infection, live = chain.flat.equations, infection_of(chain.flat), system.live
    slopes = ca.jacobian(infection.f[live, 0], ca.vertcat(e.u, e.p))
    points = np.tile(x, (4, 1))
    points[1:, live] = system.generic_points(3)[0]
    (jacobians,) = infection.compiled(slopes.T)(points, held_controls(chain.flat), chain.values)
    pushes = finite(jacobians).reshape(4, *slopes.shape) @ chain.directions
    # A change that breaks a conservation law, as births without deaths, leaves no rest nearby.
    broken = np.abs(system.invariants @ pushes) > 1e-8 * (
        np.abs(system.invariants) @ np.abs(pushes)
    )
    push = pushes[0]
    push[system.pivots] = system.invariants @ chain.slopes(e.initial[live, 0]) @ chain.inputs
    moves = -np.linalg.solve(system.balance(x[None, live])[1][0, :, :-1], push)
    return np.where(broken[1:].any(axis=(0, 1)), np.nan, moves)


def _why_none_is_free(system: Autonomous) -> str:
    y = system.scale.copy()
    y[system.infected] = 0.0
    rates = system.rates(y[None])[0][0]
    if arriving := [system.names[i] for i in system.infected if rates[i] > 0]:
        return (
            f"There is no disease-free equilibrium: {', '.join(arriving)} would grow even with "
            "nobody infected, as with infected immigrants."
        )
    return "No disease-free equilibrium was found. The population may grow or die out."
