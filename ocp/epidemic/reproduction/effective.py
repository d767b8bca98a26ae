"""`effective_r`: the reproduction number at each time of a solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ocp.epidemic.reproduction.per_capita import per_capita_matrices
from ocp.model.features import refuse_features
from ocp.model.infection.compartments import infection_of
from ocp.model.infection.next_generation import check_routes, spectral_radius
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, frozen
from ocp.numerics.bisection import bisect
from ocp.numerics.cache import stored
from ocp.numerics.signals import passing_on_signals
from ocp.results.blocks import Block, Table
from ocp.results.result import Result
from ocp.rewriting.standard import standard_form
from ocp.solution.evaluation import path_at
from ocp.solution.negatives import negative_note_on
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution
from ocp.solution.storage import Model, opened
from ocp.solving import solve

_LEAST_NOISE = 1e-4  # of R
_BRIEF = 2e-3  # of the horizon: a control may overshoot for this long where it jumps
_PLATEAU = 0.03  # of the horizon: R is near 1 for less than this when it merely passes


@dataclass(frozen=True, eq=False, repr=False)
class EffectiveR(Result):
    """The reproduction number over time: the result of `effective_r`.

    The table has a row for each time.

    Attributes:
        problem: The model.
        t: The times.
        r: The number at each; NaN where some infected state has no way out.
        without_controls: The number for the same states, with every control at 0.
        crossings: The times at which `r` passes 1. Where it rests at 1 on the way, that is the time
            at which it arrives.
        plateaus: The (start, end) of each stretch over which it stays at 1, as at a cap on cases.
        notes: Any cautions.

    Examples:
        >>> found = ocp.effective_r(ocp.simulate("education", {"alpha": 1}))
        >>> bool((found.r < found.without_controls).all())
        True
    """

    problem: Problem
    t: Array
    r: Array
    without_controls: Array
    crossings: tuple[float, ...]
    plateaus: tuple[tuple[float, float], ...] = ()
    notes: tuple[str, ...] = ()

    def blocks(self) -> list[Block]:
        shown = np.unique(np.linspace(0, len(self.t) - 1, 6).astype(int))
        rows = np.column_stack([self.t, self.r, self.without_controls])[shown].tolist()
        time = self.problem.tables.time
        times = (", t = " if time.calendar else ", ").join(f"{t:.6g}" for t in self.crossings[:12])
        return [
            Table(
                ["t", "R", "R with controls at 0"], rows, "Effective reproduction number"
            ).with_dates(time),
            f"It passes 1 at t = {times}." if times else "It never passes 1.",
            *(f"It stays at 1 from t = {a:.5g} to {b:.5g}." for a, b in self.plateaus[:12]),
            *self.notes,
        ]

    def _data(self) -> dict[str, Any]:
        return self._fields("t", "r", "without_controls", "crossings", "plateaus", "notes")

    def _table(self) -> Table:
        return Table.of_columns(self._fields("t", "r", "without_controls"))


@passing_on_signals
def effective_r(solution: Model, t: Any = None) -> EffectiveR:
    """Find the spectral radius of F V⁻¹, with the rates per infected person at each time.

    For an SIR model that is R0 (1 - u) S/N. It is 1 at an endemic equilibrium with no infected
    arrivals.

    Args:
        solution: A solution; or a model, which is solved first, or simulated if it has no
            objective.
        t: One time, or several. By default `solution.t`.

    Returns:
        The number at those times, and when it passes 1.

    Raises:
        ModelError: The model has no `[epidemic]` or has delays, or a time is outside the horizon.
        SolveError: It is a model, and could not be solved or simulated.

    Examples:
        >>> ocp.effective_r(ocp.simulate("education"), t=0).r.round(3).tolist()
        [0.418]
    """
    solution = opened(solution, "effective_r")
    refuse_features(
        solution if isinstance(solution, Problem) else solution.problem, "The effective R", "delays"
    )
    if isinstance(solution, Problem):
        solution = solve(solution) if solution.tables.objective else simulate(solution)
    problem, e = solution.problem, solution.problem.equations
    check_routes(problem)
    size = len(infection_of(problem).infected)
    matrices = stored(e, effective_r, (), lambda: e.batch(*per_capita_matrices(problem)))

    def at(times: Array, controlled: bool = True) -> Array:
        _, x, u, p = path = path_at(standard_form(problem), solution.trajectory, times)
        found = matrices(path[0], x[:, : len(e.states)], u * controlled, p)
        f, v = (flat.reshape(-1, size, size) for flat in found)
        sound: Array = np.asarray((np.isfinite(f) & np.isfinite(v)).all(axis=(1, 2)))
        rates = np.linalg.eigvals(v[sound])
        sound[sound] = rates.real.min(axis=1) > 1e-13 * np.abs(rates).max(axis=1)
        r = np.full(len(times), np.nan)
        r[sound] = spectral_radius(f[sound], v[sound])
        return r

    everywhere = at(solution.t)
    crossings, plateaus = _passages(solution, everywhere, at)
    times = solution.t if t is None else np.atleast_1d(solution.at(t).t)
    r = everywhere if t is None else at(times)
    off = at(times, controlled=False) if problem.controls else r
    notes = tuple(filter(None, [negative_note_on(solution)]))
    return EffectiveR(problem, frozen(times), frozen(r), frozen(off), crossings, plateaus, notes)


def _passages(
    solution: Solution, r: Array, at: Callable[[Array], Array]
) -> tuple[tuple[float, ...], tuple[tuple[float, float], ...]]:
    """When R, which is `r` at `solution.t`, passes 1, and over which stretches it stays there.

    Optimal controls are exact only to the root of the tolerance, so R wavers round a plateau.
    """
    t, horizon = solution.t, solution.end - solution.start
    wavering = solution.status != "simulated" and solution.problem.numbers.movable.any()
    noise = max(3 * np.sqrt(solution.tol) if wavering else 10 * solution.tol, _LEAST_NOISE)
    side = np.where(np.abs(r - 1) <= noise, 0.0, np.sign(r - 1))

    def runs() -> list[tuple[int, int]]:
        edges = np.flatnonzero(np.diff(side, prepend=np.inf, append=np.inf)).tolist()
        return [(first, after - 1) for first, after in pairwise(edges)]

    def rests(first: int, last: int) -> bool:
        return bool(side[first] == 0 and t[last] - t[first] > _PLATEAU * horizon)

    if wavering:  # an overshoot at the edge of a plateau belongs to it
        level = [run for run in runs() if rests(*run)]
        for first, last in runs():
            near = [t[[a, b]] for a, b in level]
            if np.any(np.abs(np.subtract.outer(t[[first, last]], near)).max(0) < _BRIEF * horizon):
                side[first : last + 1] = 0.0
    plateaus = [run for run in runs() if rests(*run)]
    clear = np.flatnonzero(np.abs(side) == 1)
    turns = np.flatnonzero(np.diff(side[clear]))
    before, after, sign = clear[turns], clear[turns + 1], side[clear[turns]]
    resting = np.isin(before + 1, [first for first, _ in plateaus])
    low, high = t[before], t[np.where(resting, before + 1, after)]
    _, high = bisect(lambda s: sign * (at(s) - 1) > noise * resting, low, high, 40)
    return tuple(high.tolist()), tuple((float(t[a]), float(t[b])) for a, b in plateaus)
