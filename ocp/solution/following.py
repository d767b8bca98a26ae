"""Following a policy: a model integrated under given controls, on a mesh that resolves both."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ocp.errors import ModelError, SolveError, suggest
from ocp.formulas.formula import Formula
from ocp.model.entry import as_formula, read_quantity
from ocp.model.equations import Equations
from ocp.model.events.pulses import pulses, with_pulses
from ocp.model.events.switching import between, distinct, formula_switches, period_starts
from ocp.model.groups.formulas import for_each_member
from ocp.model.origin import Origin
from ocp.model.problem import Problem
from ocp.model.tables import check_names
from ocp.numerics.batch import Array, Batch, call, column, merged
from ocp.numerics.curve import Curve, chebyshev, distances, subdivide, times_in
from ocp.numerics.ode import HEADROOM, SMALLEST, IntegrationFailed
from ocp.optimality.delayed import kink_times
from ocp.optimality.integration import integrate_with_sizes
from ocp.optimality.sizes import control_sizes, positive
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import tied
from ocp.rewriting.siphons import siphons
from ocp.rewriting.standard import standard_form
from ocp.rewriting.trajectory import Trajectory
from ocp.solution.schedules import by_periods
from ocp.solution.solution import Solution
from ocp.solution.triggered.marching import has_events, march

Policy = Callable[[Array], Array]  # times -> (times, controls)

_NODES = chebyshev(8)
_CHECKS = np.array([0.12, 0.5, 0.88])
_POINTS = merged(_NODES, _CHECKS)
_AT_NODES = np.isin(_POINTS, _NODES)
_MAX_INTERVALS = 20_000
# The curves follow a state down to this share of its peak, as log plots need; and a siphon, which
# may grow back, all the way.
_DEPTH = 1e-3
_FIRST_INTERVALS = 16
_SLIVERS = 100  # to the horizon: an even break nearer to a switch than one of these makes way
_NARROWEST = 1e-9  # of the horizon
_ON_A_LEVEL = 1e-9  # of a control's range
_WIDEST_LOSS = 1e-3  # of the horizon: a siphon that is lost in less was suddenly fed from outside
_FINER, _FINEST = 100, 1e-14  # the integrator's tolerance: than ours, and at rounding
_BETWEEN_NODES = 10  # tolerances, by which a polynomial may miss a state
_SAFETY, _MOST_PIECES = 1.3, 8  # of a split


def follow(
    problem: Problem,
    controls: Mapping[str, Any] | Solution | None,
    tol: float,
    inputs: Array | None = None,
) -> Solution:
    """The work of `simulate`, over the whole horizon of a problem, at these or its own inputs."""
    inputs = problem.numbers.inputs if inputs is None else inputs
    if isinstance(controls, Solution):
        inputs = inherited_inputs(standard_form(problem), controls)
        policy, switches = _follow(problem, controls), controls.trajectory.breaks
    else:
        policy, switches = _prescribe(problem, controls or {})
    if problem.equations.ranges:
        policy = _within_ranges(problem.equations, policy, inputs)
    form = standard_form(problem)
    if has_events(form):
        trajectory = march(form, policy, inputs, _known_breaks(form, inputs, switches), tol)
    else:
        trajectory = simulate_policy(form, policy, inputs, switches, tol)
    return Solution(problem, trajectory, "simulation", tol, status="simulated")


def _known_breaks(form: StandardForm, inputs: Array, switches: Array) -> Array:
    start, end = call(form.equations.constants, inputs)[1]
    known = np.concatenate([switches, formula_switches(form.equations, inputs, start, end)])
    return with_pulses(form.equations, inputs, between(known, start, end))


def inherited_inputs(form: StandardForm, solution: Solution) -> Array:
    """The problem's inputs, the free ones taken from a solution that has them."""
    numbers, inputs = form.numbers, form.numbers.inputs.copy()
    known = dict(zip(solution.problem.equations.inputs, solution.trajectory.inputs, strict=True))
    for name, i in zip(form.equations.free, form.equations.free_index, strict=True):
        inputs[i] = known.get(name, inputs[i])
    return np.clip(inputs, numbers.input_lower, numbers.input_upper)


def in_time(equations: Equations, formula: Formula, inputs: Array) -> Callable[[Array], Array]:
    """A formula in t and the parameters, as a function of an array of times."""
    check_names(formula, {"t", *equations.parameters}, equations.names)
    function = Batch("in_time", [equations.t, equations.p], [formula.evaluate(equations.scope)])
    return lambda t: function(t, inputs)[0][:, 0]


def _within_ranges(equations: Equations, policy: Policy, inputs: Array) -> Policy:
    own = [equations.controls.index(name) for name in equations.ranges]
    bounds = [column(moving[side] for moving in equations.ranges.values()) for side in (0, 1)]
    ranges = Batch("ranges", [equations.t, equations.p], bounds)

    def clipped(t: Array) -> Array:
        u = policy(t)
        u[:, own] = np.clip(u[:, own], *ranges(t, inputs))
        return u

    return clipped


def _follow(problem: Problem, solution: Solution) -> Policy:
    if tuple(solution.problem.controls) != tuple(problem.controls):
        raise ModelError("The solution has other controls than this model. Give one of its own.")
    theirs, own = solution.problem.numbers, slice(len(problem.controls))

    def policy(t: Array) -> Array:
        u = np.zeros((len(t), len(problem.equations.controls)))
        given = solution.trajectory.controls(np.clip(t, solution.start, solution.end))
        u[:, own] = np.clip(given, theirs.lower, theirs.upper)[:, own]
        for i in theirs.levelled:  # exactly, since a formula may compare it with a level
            for level in theirs.levels[i]:
                u[np.abs(u[:, i] - level) < _ON_A_LEVEL * np.ptp(theirs.levels[i]), i] = level
        return u

    return policy


def _prescribe(problem: Problem, controls: Mapping[str, Any]) -> tuple[Policy, Array]:
    numbers, laws, periods = problem.numbers, {}, np.empty(0)
    # A graph of its own, so that the switches of these formulas are noted apart from the model's.
    equations = Equations(problem.tables, problem.origin) if controls else problem.equations
    with Origin().at("controls"):
        given = [
            pair for item in controls.items() for pair in for_each_member(*item, equations.names)
        ]
    for name, raw in given:
        if name not in problem.controls:
            raise ModelError(f"'{name}' is not a control. {suggest(name, problem.controls)}")
        with Origin().at("controls", name):
            i = equations.controls.index(name)
            if numbers.held[i] and (isinstance(raw, list | tuple) or np.ndim(raw)):
                laws[i], periods = by_periods(numbers, i, raw), period_starts(numbers, numbers.end)
                continue
            formula = as_formula(read_quantity(raw, equations.names))
            laws[i] = in_time(equations, formula, numbers.inputs)
            equations.expression(formula, equations.operations)

    def policy(t: Array) -> Array:
        u = np.tile(numbers.off, (len(t), 1))
        for i, law in laws.items():
            u[:, i] = law(t)
        return u

    if not laws:  # the model's own switches and pulses are looked for in any case
        return policy, periods
    over = (equations, numbers.inputs, numbers.start, numbers.end)
    return policy, merged(formula_switches(*over), pulses(*over), periods)


def sample_policy(form: StandardForm, policy: Policy, breaks: Array, s: Array) -> Array:
    """The clipped controls at `s` in every interval, (intervals, points, controls)."""
    u = np.clip(policy(times_in(breaks, s).ravel()), form.numbers.lower, form.numbers.upper)
    return u.reshape(len(breaks) - 1, len(s), len(form.equations.controls))


def simulate_policy(
    form: StandardForm, policy: Policy, inputs: Array, switches: Array, tol: float
) -> Trajectory:
    """Integrate, splitting intervals until the polynomials follow the states and the controls."""
    start, end = call(form.equations.constants, inputs)[1]
    known = np.concatenate([switches, formula_switches(form.equations, inputs, start, end)])
    even = np.linspace(start, end, _FIRST_INTERVALS + 1)
    known = distinct(known, start, end)
    apart = distances(even[1:-1], known) > (end - start) / _SLIVERS
    breaks = np.concatenate([[start], merged(known, even[1:-1][apart]), [end]])
    breaks = with_pulses(form.equations, inputs, breaks)
    if form.equations.delays:
        controls = Curve.through(breaks, _NODES, sample_policy(form, policy, breaks, _NODES))
        breaks = kink_times(form, controls, inputs)
    s, at_nodes, at_checks = _POINTS, _AT_NODES, ~_AT_NODES
    while True:
        u = sample_policy(form, policy, breaks, s)
        controls = Curve.through(breaks, _NODES, u[:, at_nodes])
        x, sizes = _integrate_or_explain(form, controls, inputs, s, max(tol / _FINER, _FINEST))
        states = Curve.through(breaks, _NODES, x[:, at_nodes])
        miss = np.abs(states.local(_CHECKS) - x[:, at_checks]).max(axis=1) / _nearby(form, x, sizes)
        miss = miss.max(axis=1)
        control_miss = np.abs(controls.local(_CHECKS) - u[:, at_checks]).max(axis=1)
        control_miss /= control_sizes(form.numbers, np.abs(u).max(axis=(0, 1)))
        share = np.diff(breaks) / (end - start)
        control_miss = share * control_miss.max(axis=1, initial=0)
        excess = np.maximum(miss / _BETWEEN_NODES, control_miss) / tol
        excess[_lost(form, x, sizes) & (share > _WIDEST_LOSS)] = np.inf
        excess[share < _NARROWEST] = 0
        if excess.max() <= 1 or len(breaks) > _MAX_INTERVALS:
            return tied(form, Trajectory(states, controls, inputs))
        pieces = np.ceil(_SAFETY * excess ** (1 / (len(_NODES) - 1))).clip(2, _MOST_PIECES)
        breaks = subdivide(breaks, np.where(excess > 1, pieces, 1).astype(int))


def _lost(form: StandardForm, x: Array, sizes: Array) -> Array:
    """Whether each interval is the first in which the integrator gave up a siphon's own scale.

    It does if the siphon grows by too many decades in one interval, and the wave is then missed.
    """
    lost = np.zeros(len(x), dtype=bool)
    for siphon in siphons(form):
        level = np.abs(x[:, 0, siphon]).max(axis=1)
        unseen = (sizes[:, siphon].min(axis=1) > level) & (level > SMALLEST / HEADROOM)
        lost[unseen.argmax()] |= level[0] > 0 and unseen.any()
    return lost


def _nearby(form: StandardForm, x: Array, sizes: Array) -> Array:
    """(intervals, states): what a state's miss is relative to."""
    nearby = np.abs(x).max(axis=1)
    # A state that stays far below its `sizes` has only the integrator's noise to show.
    floor = _DEPTH * np.maximum(positive(nearby.max(axis=0)), sizes)
    for siphon in siphons(form):
        floor[:, siphon] = np.minimum(_DEPTH / HEADROOM * sizes[:, siphon], floor[:, siphon])
    return np.asarray(np.maximum(nearby, floor))


def _integrate_or_explain(
    form: StandardForm, controls: Curve, inputs: Array, s: Array, tol: float
) -> tuple[Array, Array]:
    try:
        return integrate_with_sizes(form, controls, inputs, s, tol)
    except IntegrationFailed as failure:
        low, high = controls.breaks[failure.interval : failure.interval + 2]
        raise SolveError(
            f"The simulation broke down between t = {low:.6g} and {high:.6g}: a state grows "
            "without limit there, or a formula leaves its domain. Check the signs in [dynamics], "
            "or shorten the horizon."
        ) from None
