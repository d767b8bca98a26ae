"""`bifurcation`: how the endemic equilibria leave the disease-free one at R0 = 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from ocp import progress
from ocp.epidemic.reproduction.critical import NoEffect, r0_by, thresholds, varied_name
from ocp.epidemic.result import named, settings_notes, values_text
from ocp.epidemic.stability.autonomous import Autonomous, system_notes
from ocp.epidemic.stability.centre_manifold import CentreManifold, centre
from ocp.epidemic.stability.continuation import FIRST_STEP, FOLD, Continuation, Trace
from ocp.epidemic.stability.roots import is_among, polished, search
from ocp.errors import ModelError, SolveError
from ocp.formatting import listed
from ocp.model.features import refuse_features
from ocp.model.infection.compartments import assuming, held_controls, infection_of
from ocp.model.infection.next_generation import next_generation
from ocp.model.problem import Problem
from ocp.named import ByName, Named
from ocp.numerics.batch import Array, frozen
from ocp.numerics.signals import passing_on_signals
from ocp.results.blocks import Block, Math, Table
from ocp.results.result import Result, heading
from ocp.solution.storage import Model, as_stated

_STARTS = 120  # of each search for branches that do not meet the threshold


@dataclass(frozen=True, eq=False)
class Branch(ByName):
    """Equilibria in their order along a curve: the parameter's `values`, and what holds at each."""

    values: Array
    r0: Array
    states: Named[Array]
    stable: Array

    def __getitem__(self, name: str) -> Array:
        return self.states[name]

    def keys(self) -> list[str]:
        return list(self.states)


@dataclass(frozen=True)
class Turn:
    """A point of an endemic branch. `kind` is "fold", "Hopf", "branch point" or "corner"."""

    kind: str
    value: float
    r0: float
    states: Named[float]


@dataclass(frozen=True, eq=False, repr=False)
class Bifurcation(Result):
    """How the endemic equilibria leave the disease-free one: the result of `bifurcation`.

    The table has a row for each point of each branch.

    Attributes:
        problem: The model.
        parameter: The name that was varied.
        value: Its value in the model.
        threshold: Its value at which R0 is 1.
        direction: "backward" if the endemic branch leaves towards R0 < 1, and else "forward".
        a: The centre-manifold coefficient of the second derivatives by the states.
        b: That of the mixed derivatives by the states and the parameter.
        w: The right null vector of the Jacobian at the threshold.
        v: The left one.
        folds: The points at which an endemic branch turns back.
        changes: The other points at which one gains or loses stability.
        branches: The endemic branches within `span`, first the one from the threshold.
        span: The lowest and the highest value of the parameter.
        disease_free: The disease-free branch.
        notes: What was taken as given, and any cautions.
        component: The infected states whose R0 is meant: with several diseases, those of the one
            that the parameter moves.

    Examples:
        >>> found = ocp.bifurcation("education", "beta", span=(0.009, 0.011))
        >>> found.a < 0 < found.b, found.folds
        (True, ())
    """

    problem: Problem
    parameter: str
    value: float
    threshold: float
    direction: str
    a: float
    b: float
    w: Named[float]
    v: Named[float]
    folds: tuple[Turn, ...]
    changes: tuple[Turn, ...]
    branches: tuple[Branch, ...]
    span: tuple[float, float]
    disease_free: Branch
    notes: tuple[str, ...]
    component: tuple[str, ...] = ()

    @cached_property
    def formulas(self) -> Named[Math]:
        """Those of `a`, `b` and the entries of the null vectors, at the threshold; none if long.

        Each has its `latex`. One entry of `w` and one of `v`, both positive, stay free in them.
        """
        from ocp.epidemic.stability.coefficients import coefficient_formulas

        critical = assuming(self.problem.with_values({self.parameter: self.threshold}))
        return coefficient_formulas(
            critical, self.parameter, self._fields("a", "b"), self.w, self.v
        )

    def blocks(self) -> list[Block]:
        name, (low, high) = self.parameter, self.span
        side = "below 1, and is unstable" if self.direction == "backward" else "above 1"
        facts = [
            ("Direction", f"{self.direction}: the endemic branch leaves towards R0 {side}"),
            ("Threshold", f"R0 = 1 at {name} = {self.threshold:.8g} (now {self.value:.8g})"),
            ("Coefficients", f"a = {self.a:.6g}, b = {self.b:.6g}"),
            ("Right vector w", values_text(self.w)),
            ("Left vector v", values_text({state: v for state, v in self.v.items() if v})),
            ("Followed", f"{name} from {low:.6g} to {high:.6g}" + "; no fold" * (not self.folds)),
        ]
        turns = [
            [t.kind, t.value, t.r0, values_text(t.states)] for t in (*self.folds, *self.changes)
        ]
        return [
            *heading(self.problem),
            Table((), facts),
            Table((), list(self.formulas.items()), "At the threshold, as formulas"),
            Table(["Kind", name, "R0", "State"], turns, "Folds and changes of stability"),
            "\n".join(self.notes),
        ]

    def _data(self) -> dict[str, Any]:
        point = ("direction", "threshold", "parameter", "value", "a", "b", "w", "v", "component")
        curves = ("span", "notes", "folds", "changes", "branches", "disease_free")
        return self._fields(*point, *curves) | {
            "formulas": self.formulas,
            "latex": {name: formula.latex for name, formula in self.formulas.items()},
            "assumed": self.problem.assumed,
        }

    def _table(self) -> Table:
        rows: list[list[Any]] = []
        for k, branch in enumerate([self.disease_free, *self.branches]):
            name = f"endemic {k}" if k else "disease-free"
            columns = (branch.values, branch.r0, branch.stable, *branch.states.values())
            rows += [[name, *row] for row in zip(*(c.tolist() for c in columns), strict=True)]
        return Table(["branch", self.parameter, "r0", "stable", *self.disease_free.states], rows)


@passing_on_signals
def bifurcation(problem: Model, parameter: str, span: Any = None) -> Bifurcation:
    """Find the direction of the bifurcation at R0 = 1, and follow the branches of equilibria.

    Args:
        problem: The model, with `[epidemic]`, whose `assume` is applied.
        parameter: The parameter, or the constant control, to vary.
        span: Its (low, high). By default a control's range; for a parameter, a span that holds the
            threshold, the present value and the fold of a backward branch.

    Returns:
        The direction, the threshold and the branches.

    Raises:
        ModelError: `r0` refuses the model, the name is unknown, or R0 does not reach 1.
        SolveError: No endemic branch leaves the threshold.

    Examples:
        >>> found = ocp.bifurcation("education", "beta", span=(0.009, 0.011))
        >>> found.direction, round(found.threshold, 5)
        ('forward', 0.00957)
    """
    problem = as_stated(problem, "bifurcation")
    refuse_features(problem, "The bifurcation analysis", "delays", "impulses")
    infection_of(problem)
    name, span = varied_name(problem, parameter, ("parameters", "controls")), _checked(span)
    if name in problem.controls:
        j, numbers = problem.equations.controls.index(name), problem.numbers
        value, bounds = float(held_controls(problem)[j]), (numbers.lower[j], numbers.upper[j])
        if span is None and 0 < bounds[1] - bounds[0] < math.inf:
            span = float(bounds[0]), float(bounds[1])
    else:
        value = problem.numbers.parameters[name]
    block, (threshold, *further) = _followed(problem, name, value, span)
    r0 = r0_by(problem, [name], value, partial(_frozen_r0, block))
    critical = assuming(problem.with_values({name: threshold}))
    with np.errstate(all="ignore"):
        system = Autonomous(critical, name)
        found = centre(system)
        continuation = Continuation(system, _floor(system, found, span or (0.0, value)))
        first, span = _from_threshold(continuation, found, value, span)
        traces = _with_others(continuation, first, [*span, float(np.clip(value, *span))], span)
        progress.report("Following the disease-free state")
        values = np.union1d(np.linspace(span[0], span[1], 61), [threshold])
        free = _disease_free(continuation, found, values, r0)
        branches = tuple(_branch(continuation, trace, r0) for trace in traces)

    turns = [
        Turn(kind, float(point[-1]), r0(point[-1]), named(system.names, point[:-1]))
        for trace in traces
        for kind, point in trace.events
    ]
    notes = [*settings_notes(critical, assumed=True, varied=name), *system_notes(system)]
    infected = infection_of(problem).infected
    followed = tuple(problem.equations.states[infected[k]] for k in block or range(len(infected)))
    if block is not None:
        notes.append(f"R0 is here that of {listed(followed)}, the component that {name} moves.")
        rivals = [r for own, r in next_generation(critical).components.items() if own != block]
        if max(rivals, default=0.0) > 1:
            notes.append(
                f"Another component has R0 = {max(rivals):.6g} there, so the disease-free state is "
                "unstable on both sides. The direction is that of this component alone."
            )
    if further:
        notes.append(f"R0 is also 1 at {name} = {', '.join(f'{q:.6g}' for q in further[:5])}.")
    if not all(trace.finished for trace in traces):
        notes.append("A branch could not be followed to its end: a rate may jump there.")
    direction = (
        "backward" if (found.a or _first_direction(continuation, first, found)) > 0 else "forward"
    )
    if direction == "forward" and any(
        ((branch.r0 < 1 - 1e-7) & (sum(branch[state] for state in followed) > 0)).any()
        for branch in branches
    ):
        notes.append("Although the direction is forward, endemic equilibria exist with R0 below 1.")
    if found.a == 0:
        notes.append("As a = 0, the direction is read from the branch itself.")
    return Bifurcation(
        problem,
        name,
        value,
        threshold,
        direction,
        found.a,
        found.b,
        named(system.names, found.w),
        named(system.names, found.v),
        tuple(turn for turn in turns if turn.kind == FOLD),
        tuple(turn for turn in turns if turn.kind != FOLD),
        branches,
        span,
        free,
        tuple(notes),
        followed,
    )


def _frozen_r0(block: tuple[int, ...] | None, problem: Problem) -> float:
    """R0, or that of one component, with the rates as they are at the start."""
    found = next_generation(assuming(problem))
    return found.r0 if block is None else found.only(block).r0


def _followed(
    problem: Problem, name: str, value: float, span: tuple[float, float] | None
) -> tuple[tuple[int, ...] | None, list[float]]:
    """The component that the name takes through 1, or None if there is but one; and where.

    Of several, it is one that then decides the stability of the disease-free state, if any does.
    """

    def components(at: float) -> dict[tuple[int, ...], float]:
        with suppress(ModelError):
            return next_generation(assuming(problem.with_values({name: at}))).components
        return {}

    # At 0 a rate of transmission takes its component away.
    blocks = components(value or (float(np.mean(span)) if span else 1e-3))
    if len(blocks) < 2:
        return None, thresholds(problem, name, value, span, partial(_frozen_r0, None))
    found, errors = [], []
    for block in blocks:
        try:
            roots = thresholds(problem, name, value, span, partial(_frozen_r0, block))
        except ModelError as error:
            errors.append(error)
            continue
        if max(components(roots[0]).values(), default=1.0) < 1 + 1e-6:
            return block, roots
        found.append((block, roots))
    if not found:
        raise next((error for error in errors if not isinstance(error, NoEffect)), errors[0])
    return found[0]


def _checked(span: Any) -> tuple[float, float] | None:
    if span is None:
        return None
    try:
        low, high = np.array(span, dtype=float).tolist()
        if low < high and math.isfinite(high - low):
            return low, high
    except (TypeError, ValueError):
        pass
    raise ModelError(f"The span {repr(span)[:40]} is not two rising numbers. Give low, then high.")


def _floor(system: Autonomous, found: CentreManifold, span: tuple[float, float]) -> Array:
    """Sizes at which the branch bends: those of an infection that uses up a state."""
    w, y = np.abs(found.w), found.y
    reach = (y / w)[(y > 0) & (w > 0)].min(initial=system.scale.max() / w.max())
    sizes = np.maximum(y, reach * w)
    sizes = np.where(sizes > 1e-12 * sizes.max(), sizes, reach * w[system.infected].max())
    return np.append(sizes, abs(system.value) or span[1] - span[0] or 1.0)


def _from_threshold(
    continuation: Continuation,
    found: CentreManifold,
    value: float,
    span: tuple[float, float] | None,
) -> tuple[Trace, tuple[float, float]]:
    """The branch that leaves the disease-free state, and the span that shows it."""
    progress.report("Following the endemic branch")
    threshold = continuation.system.value
    origin = np.append(found.y, threshold)
    slope = -found.a / (2 * found.b) if found.b else 0.0
    heading = np.append(found.w + slope * found.drift, slope)
    heading /= np.linalg.norm(heading / continuation.floor)
    start = continuation.corrected(origin + FIRST_STEP * heading, np.append(found.v, 0.0))
    if start is None:
        raise SolveError(
            "No endemic branch could be started at R0 = 1. R0 may only touch 1 there, or the "
            "rates may be linear in the infected. Try another parameter."
        )
    if span is not None:
        trace = continuation.trace(start, heading, lambda _: np.array(span))
    else:
        near, far = sorted([abs(threshold), abs(value)])
        sign, wide = math.copysign(1.0, threshold), np.array([0.0, 1e4 * far])
        usual = np.array([near / 10, max(2 * abs(threshold), 1.25 * far)])

        def limits(point: Array) -> Array:
            below = found.b * (point[-1] - threshold) < 0  # R0 < 1: a fold may be far off
            return np.sort(sign * (wide if below else usual))

        trace = continuation.trace(start, heading, limits)
        reached = [abs(point[-1]) for kind, point in trace.events if kind == FOLD]
        usual = np.array([min([usual[0], *reached]), max([usual[1], *(1.1 * q for q in reached)])])
        span = min(sign * usual).item(), max(sign * usual).item()
        if not all(span[0] <= point[-1] <= span[1] for point in trace.points):
            return _from_threshold(continuation, found, value, span)
    trace.points.insert(0, origin)
    return trace, span


def _first_direction(continuation: Continuation, trace: Trace, found: CentreManifold) -> float:
    """Positive if the branch first moves clearly towards R0 < 1."""
    moves = np.array(trace.points)[:, -1] - continuation.system.value
    clear = moves[np.abs(moves) > 1e-8 * continuation.floor[-1]]
    if not len(clear):
        raise SolveError(
            "The endemic equilibria all lie at R0 = 1, so the bifurcation has no direction. "
            "Add what limits the infection, such as the depletion of the susceptible."
        )
    return float(-found.b * clear[0])


def _with_others(
    continuation: Continuation, first: Trace, values: list[float], span: tuple[float, float]
) -> list[Trace]:
    """Add the branches through the endemic equilibria that a search finds at `values`."""
    system, traces = continuation.system, [first]
    for q in dict.fromkeys(values):
        for y in search(system, _STARTS, 0, q):
            isolated = system.eigenvalues(y, q).all()
            if not (y[system.infected].any() and isolated and system.reachable(y)):
                continue
            known = [
                continuation.at(a, b, q)
                for trace in traces
                for a, b in pairwise(trace.points)
                if a[-1] != b[-1] and (a[-1] - q) * (b[-1] - q) <= 0
            ]
            point, along = np.append(y, q), np.eye(len(y) + 1)[-1]
            ends = np.array([trace.points[k] for trace in traces for k in (0, -1)])
            at_an_end = np.abs((ends - point) / continuation.sizes(point)).max(axis=1).min() < 1e-6
            if at_an_end or is_among(system, y, [p[:-1] for p in known if p is not None]):
                continue
            trace = continuation.trace(point, along, lambda _: np.array(span))
            if not trace.closed:
                back = continuation.trace(point, -along, lambda _: np.array(span))
                trace.points[:1], trace.events[:0] = back.points[::-1], back.events[::-1]
                trace.finished &= back.finished
            traces += [trace] * (len(trace.points) > 1)
    return traces


def _branch(continuation: Continuation, trace: Trace, r0: Callable[[float], float]) -> Branch:
    points = np.array(trace.points)
    edges = [point for _, point in trace.events]  # marginal, whatever rounding says
    stable = [continuation.stable(p) and not any(p is edge for edge in edges) for p in trace.points]
    states = Named(zip(continuation.system.names, map(frozen, points.T[:-1]), strict=True))
    values = frozen(points[:, -1])
    return Branch(values, frozen([r0(q) for q in values]), states, frozen(stable))


def _disease_free(
    continuation: Continuation, found: CentreManifold, values: Array, r0: Callable[[float], float]
) -> Branch:
    """Each point starts from its neighbour on the side of the threshold."""
    system, points = continuation.system, []
    for side in (values[values < system.value][::-1], values[values >= system.value]):
        y: Array | None = found.y
        for q in side:
            if y is not None and (y := polished(system, y, q)) is not None:
                points.append(np.append(y, q))
    return _branch(continuation, Trace(sorted(points, key=lambda point: point[-1])), r0)
