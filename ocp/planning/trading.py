"""`tradeoff`: the efficient curve between two totals.

Each point minimises the first total with a limit on the second, which also reaches the parts of a
curve that no weighted sum does. Where the limits must lie for the points to be evenly spread is
known only from the curve itself, so they are moved, round by round, along the curve found so far.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp import progress
from ocp.errors import Infeasible, ModelError, SolveError, check_count
from ocp.formatting import listed
from ocp.formulas.composing import compose
from ocp.formulas.formula import Formula
from ocp.model.features import refuse_features
from ocp.model.problem import Problem
from ocp.named import unused
from ocp.numerics.batch import Array
from ocp.numerics.curve import distances
from ocp.numerics.signals import passing_on_signals
from ocp.parallel.running import Failure, Runner, attempt, check_placement
from ocp.planning.decisions import free_values
from ocp.planning.magnitudes import magnitude
from ocp.results.blocks import Block, Table
from ocp.results.result import Result, heading
from ocp.solution.negatives import negative_notes
from ocp.solution.solution import Solution
from ocp.solution.storage import Model, as_problem
from ocp.solving import check_request, solve

MAX_POINTS = 1000
# At an end, the other total still has this weight, relative to the spans of the two. Without it,
# the least peak could come with any cost at all.
_TIE_BREAK = 1e-4
_ROUNDS = 5
_LOOSE = 1e-4  # the tolerance of a second try, which a figure cannot tell from a tight one
_EVEN = 0.05  # of a step along the curve: a point this near its place is left there
_NOISE = 10  # times the tolerance: differences below this mean nothing


@dataclass(frozen=True, eq=False)
class Point:
    """The `values` of the two totals under the policy of `solution`.

    `slope` is the exchange rate: by how much the first total falls for each unit more of the
    second. It is the weight w for which first + w·second is stationary here. It is NaN where the
    policy can move only from level to level.
    """

    values: tuple[float, float]
    slope: float
    solution: Solution = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Tradeoff(Result):
    """The efficient curve between two totals: the result of `tradeoff`.

    The table has a row for each point.

    Attributes:
        problem: The model.
        between: The two totals, as text.
        points: The points, from the least of the first total to the least of the second.
        notes: Any cautions, such as why there are fewer points than were asked for.

    Examples:
        >>> curve = ocp.tradeoff("education", ["integral(I1)", "integral(alpha^2)"], 2, workers=1)
        >>> [round(point.values[0], 1) for point in curve.points]
        [9.4, 13.9]
    """

    problem: Problem
    between: tuple[str, str]
    points: tuple[Point, ...]
    notes: tuple[str, ...]

    def blocks(self) -> list[Block]:
        meaning = "The slope is how much the first total falls for each unit more of the second."
        return [*heading(self.problem), self._table(), meaning, *self.notes]

    def _data(self) -> dict[str, Any]:
        points = [
            {
                "values": p.values,
                "slope": p.slope,
                "t": p.solution.t,
                "controls": p.solution.controls,
                "parameters": free_values(self.problem, p.solution),
                "impulses": p.solution.impulses,
            }
            for p in self.points
        ]
        return {"between": self.between, "points": points, "notes": self.notes}

    def _table(self) -> Table:
        rows = [[i, *point.values, point.slope] for i, point in enumerate(self.points, 1)]
        return Table(["point", *self.between, "slope"], rows)


@passing_on_signals
def tradeoff(
    problem: Model,
    between: Sequence[Any],
    points: int = 11,
    *,
    method: str = "collocation",
    tol: float = 1e-6,
    workers: int | None = None,
    executor: Any = None,
    scheduler: str | None = None,
) -> Tradeoff:
    """Find policies for which neither of two totals can fall unless the other rises.

    Args:
        problem: The model. Its constraints hold at every point; its objective plays no part.
        between: The two totals, such as `["peak(I)", "integral(u^2)"]`. Less of each is better, so
            a gain takes a minus sign.
        points: How many, both ends included. They are evenly spread along the curve.
        method: That of `solve`.
        tol: That of `solve`.
        workers: As for `scan`.
        executor: As for `scan`.
        scheduler: As for `scan`.

    Returns:
        The points, each with its policy and its slope. They are fewer than `points` if the curve
        has a gap, a solve fails, or the totals do not conflict.

    Raises:
        ModelError: `between` is not two totals, or `points` is not from 2 to 1,000.
        SolveError: An end of the curve was not found, or the workers cannot run.

    Examples:
        >>> curve = ocp.tradeoff("education", ["integral(I1)", "integral(alpha^2)"], 3, workers=1)
        >>> round(curve.points[1].slope, 2)
        0.05
    """
    problem = as_problem(problem, "tradeoff")
    refuse_features(problem, "A trade-off", "rules")
    if isinstance(between, str) or not isinstance(between, Sequence) or len(between) != 2:
        raise ModelError('A trade-off is between two totals. Give ["peak(I)", "integral(u^2)"].')
    check_count(points, "points", 2, MAX_POINTS)
    check_placement(workers, executor, scheduler)
    first, second = (_read_total(problem, raw) for raw in between)
    check_request(problem.with_objective(minimize=first), method, tol, None, 1, 0)
    totals, names = _Totals(problem, first, second, method, tol), (str(first), str(second))
    if names[0] == names[1]:
        names = (f"{names[0]} (first)", f"{names[1]} (second)")

    progress.report("Finding the ends of the curve")
    with progress.listening(None):
        ends = totals.ends()
    if len(ends) == 1:
        found, notes = ends, ["The two totals do not conflict: one policy gives the least of both."]
    else:
        with Runner(totals, workers, executor, scheduler, step="Solving along the curve") as runner:
            found, notes = _spread(_Curve(ends, tol), int(points), runner)
    if loose := [str(i) for i, point in enumerate(found, 1) if point.solution.tol > tol]:
        notes.append(f"These points met only a tolerance of {_LOOSE:g}: {listed(loose)}.")
    notes += negative_notes((point.solution for point in found), "points")
    return Tradeoff(problem, names, tuple(found), tuple(notes))


def _read_total(problem: Problem, raw: Any) -> Formula:
    try:
        return problem.with_objective(minimize=raw).tables.objective["minimize"].formula
    except ModelError as error:
        fault = str(error).partition("[objective] minimize: ")[2] or str(error)
        fault = fault.replace("the objective", "the total")
        raise ModelError(f"The total {str(raw)[:60]!r}: {fault}") from None


@dataclass(frozen=True)
class _Totals:
    """The solves of one trade-off. As a job, it takes a limit and the guesses to start from."""

    problem: Problem
    first: Formula
    second: Formula
    method: str
    tol: float

    def _point(self, solution: Solution, slope: float) -> Point:
        values = float(solution.evaluate(self.first)), float(solution.evaluate(self.second))
        return Point(values, slope, solution)

    def _solve(self, problem: Problem, guess: Solution | None = None) -> Solution:
        """Near an end one total hardly counts, and the solver may not pin down what it decides."""
        try:
            return solve(problem, self.method, self.tol, guess)
        except SolveError as error:
            if self.tol >= _LOOSE or error.last is None or isinstance(error, Infeasible):
                raise
        return solve(problem, self.method, _LOOSE, guess)

    def _weighted(self, weight: float) -> Point:
        total = compose("a + weight*b", a=self.first, b=self.second, weight=weight)
        problem = self.problem.with_objective(minimize=total)
        return self._point(self._solve(problem), weight)

    def ends(self) -> list[Point]:
        """The least of each total; or one point, if that is the least of both.

        The weights need the spans between the ends, so the first try takes the totals' sizes.
        """
        sizes = np.array([magnitude(self.problem, total) for total in (self.first, self.second)])
        ratio, ends = sizes[0] / sizes[1], list[Point]()
        for _ in range(_ROUNDS):
            try:
                ends = [
                    self._weighted(float(ratio * tilt)) for tilt in (_TIE_BREAK, 1 / _TIE_BREAK)
                ]
            except SolveError as error:
                if ends:
                    break
                raise SolveError(f"An end of the curve was not found. {error}") from None
            spans = np.subtract(ends[1].values, ends[0].values) * [1, -1]
            for end, span, size in zip(ends[::-1], spans, sizes, strict=True):
                if span <= self.tol * size:  # the other total's least costs nothing in this one
                    return [end]
            ratio, before = spans[0] / spans[1], ratio
            if abs(np.log10(ratio / before)) < 1:
                break
        return _efficient(ends, self.tol)

    def __call__(self, item: tuple[float, Sequence[Solution | None]]) -> Point:
        limit, guesses = item
        name = unused("limit", self.problem.tables.constraints)
        problem = self.problem.with_objective(minimize=self.first)
        problem = problem.subject_to({name: compose("b <= limit", b=self.second, limit=limit)})
        tried = [attempt(self._solve, problem, guess) for guess in guesses]
        solved = [solution for solution in tried if not isinstance(solution, Failure)]
        if not solved:
            raise SolveError(tried[0].reason)
        best = min(solved, key=lambda solution: solution.objective)
        report = best.constraints[name]
        stepwise = not report.active and any(entry.levels for entry in problem.controls.values())
        return self._point(best, np.nan if stepwise else 0.0 - report.multiplier)


def _efficient(points: Sequence[Point], tol: float) -> list[Point]:
    """The points that no other matches in both totals, by rising first total."""
    noise = _NOISE * tol * np.abs([point.values for point in points]).max(axis=0)
    kept: list[Point] = []
    for point in sorted(points, key=lambda point: point.values):
        if kept and point.values[1] >= kept[-1].values[1] - noise[1]:
            continue
        if kept and point.values[0] <= kept[-1].values[0] + noise[0] / _NOISE:
            kept.pop()
        kept.append(point)
    return kept


class _Curve:
    """The efficient points so far. `length` runs along them to 1, each total scaled by its span."""

    def __init__(self, points: Sequence[Point], tol: float) -> None:
        self.points, self.tol = _efficient(points, tol), tol
        self.values = np.array([point.values for point in self.points])
        steps = np.diff(self.values, axis=0) / np.ptp(self.values, axis=0)
        self.length: Array = np.append(0.0, np.cumsum(np.hypot(*steps.T)))
        self.length /= self.length[-1] or 1.0

    def request(self, place: float) -> tuple[float, list[Solution | None]]:
        """The limit that should put a point at this length, and the guesses for it."""
        from scipy.interpolate import PchipInterpolator

        limit = float(PchipInterpolator(self.length, self.values[:, 1])(place))
        after = int(np.searchsorted(self.length, place))
        looser, tighter = self.points[after - 1], self.points[after]
        if after == len(self.points) - 1 or after == 1:  # an end's policy is an extreme one
            return limit, [None]
        rise, fall = np.abs(np.subtract(tighter.values, looser.values))
        # Slopes that do not enclose the chord's are a sign of two local optima.
        if looser.slope <= rise / fall <= tighter.slope:
            return limit, [tighter.solution]
        return limit, [tighter.solution, looser.solution]


def _spread(curve: _Curve, count: int, runner: Runner) -> tuple[list[Point], list[str]]:
    """Up to `count` evenly spread points, and a note if they are fewer."""
    places, failures, asked = np.linspace(0, 1, count), [], set[float]()
    for _ in range(_ROUNDS):
        off = distances(places, curve.length) * (count - 1)
        requests = [curve.request(place) for place in places[off > _EVEN]]
        requests = [request for request in requests if request[0] not in asked]
        if not requests:
            break
        asked.update(limit for limit, _ in requests)
        results = runner.all(requests)
        failures += [result.reason for result in results if isinstance(result, Failure)]
        new = (result for result in results if not isinstance(result, Failure))
        curve = _Curve([*curve.points, *new], curve.tol)
    nearest = np.unique(np.abs(places[:, None] - curve.length).argmin(axis=1))
    cause = f"a solve failed. {failures[0]}" if failures else "the curve has a gap."
    note = f"Only {len(nearest)} of the {count} points were found: {cause}"
    return [curve.points[i] for i in nearest], [note] * (len(nearest) < count)
