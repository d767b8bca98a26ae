"""First guesses. A simulation is the best: it obeys the model, and shows each state's size."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ocp.direct.transcription.mesh import clear_of, graded
from ocp.model.events.pulses import with_pulses
from ocp.model.events.switching import between, impulse_times
from ocp.model.numbers import CENTRE, within
from ocp.numerics.batch import Array, Batch, call, used
from ocp.numerics.curve import Curve, chebyshev, subdivide, times_in
from ocp.numerics.ode import IntegrationFailed
from ocp.optimality.conditions import ENDLESS, best_controls, end_excess
from ocp.optimality.integration import integrate
from ocp.optimality.sizes import Sizes, positive, sizes_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.chain import Chain
from ocp.rewriting.corners import with_tight_slacks
from ocp.rewriting.delays.ties import with_delayed
from ocp.rewriting.goals.peaks import with_true_peaks
from ocp.rewriting.trajectory import Trajectory, peaks_of
from ocp.solution.following import sample_policy

_NODES = chebyshev(6)
_CHECKS = np.array([0.2, 0.5, 0.8])
_NUDGE, _GOLDEN = 0.02, (5**0.5 - 1) / 2  # multiples of that ratio spread evenly over [0, 1)
_FOLLOWING = 16  # intervals at first
_GENTLER = (0.15, 0.04, 0.01)  # of the ranges: the levels to try when the centre costs too much
_TOL = 1e-4  # of a simulation that is only a guess
# How far the curves may stray from the model in one interval: as a share of a state's peak for a
# mesh that shows its course, and of its own size there for one that resolves it.
_SHOWN, _RESOLVED = 0.1, 1e-2
_DEPTH = 1e-6  # of its peak: a state is resolved no further down
_HALVINGS, _MOST_BREAKS = 4, 120  # of a mesh that is being resolved
_MOST_KNOTS = 4  # of a random control
_MOST_DECADES = 1.2  # by which a random control may widen an open range
_RATIONINGS = 3  # rounds, which bring a guess to within about its supply of that supply
_INSIDE = 0.01  # of its range: how far a guess keeps a control from its bounds


def simulated(
    form: StandardForm,
    shares: Array,
    levels: float | Callable[[Array], Array] = CENTRE,
    inputs: Array | None = None,
    hints: bool = True,
    constant: bool = False,
) -> Trajectory:
    """A simulation on breaks at `shares` of the horizon, overlaid with the model's `[guess]`.

    `levels` places each control in its range: a number, or a function of the share of the horizon.
    The states stay at their initial values if `constant` is set, or if the simulation breaks down.
    """
    equations, numbers = form.equations, form.numbers
    inputs = _off_centre(form) if inputs is None else inputs
    given = {
        name: Batch("guess", [equations.t, equations.p], [curve])
        for name, curve in form.guessed_curves.items()
        if name in equations.states or (hints and name in equations.controls)
    }
    initial, (start, end), _ = call(equations.constants, inputs)
    breaks = with_pulses(equations, inputs, start + shares * (end - start))
    if equations.impulses:
        times = np.append(breaks, impulse_times(equations, inputs))
        breaks = between(times, start, end)

    def overlay(values: Array, t: Array, names: tuple[str, ...]) -> Array:
        for name in given.keys() & names:
            values[..., names.index(name)] = given[name](t.ravel(), inputs)[0].reshape(t.shape)
        return values

    def policy(t: Array) -> Array:
        share = (
            levels((t - start) / (end - start))
            if callable(levels)
            else np.tile(levels * (1 - _nudges(len(numbers.lower))), (len(t), 1))
        )
        return overlay(within(numbers.lower, numbers.upper, share), t, equations.controls)

    controls = Curve.through(breaks, _NODES, sample_policy(form, policy, breaks, _NODES))
    x = np.tile(initial, (len(breaks) - 1, len(_NODES), 1))
    if not constant:
        with suppress(IntegrationFailed):
            x = integrate(form, controls, inputs, _NODES, _TOL)
    states = Curve.through(breaks, _NODES, overlay(x, times_in(breaks, _NODES), equations.states))
    guess = with_delayed(form, Trajectory(states, controls, inputs))
    return with_true_peaks(form, with_tight_slacks(form, guess))


def _nudges(count: int) -> Array:
    """Small shares that all differ. From a symmetric start, IPOPT ends on a symmetric saddle."""
    return np.asarray(_NUDGE * (np.arange(count) * _GOLDEN % 1))


def _off_centre(form: StandardForm) -> Array:
    """The inputs, with the free ones moved a little: their start may be a maximum, or a saddle."""
    numbers, free = form.numbers, form.equations.free_index
    inputs, lower, upper = numbers.inputs.copy(), numbers.input_lower, numbers.input_upper
    timed = any(c.kind == "order" for c in form.bolza.end_constraints)  # these are screened
    if free and not timed:
        reach = np.minimum(upper - lower, np.where(inputs == 0, 1.0, np.abs(inputs)))
        inputs[free] += reach[free] * _nudges(len(free) + 1)[1:]
    return np.minimum(inputs, upper)


def affordable(form: StandardForm, shares: Array) -> Trajectory:
    """A simulation at the level nearest the centre that does not far overrun a limit on effort.

    An epidemic that was crushed by controls which nobody can afford gives the wrong sizes.
    """
    bolza, centred = form.bolza, simulated(form, shares)
    spent = np.flatnonzero(used(bolza.integrands, bolza.equations.u)).tolist()
    effort = np.append(
        bolza.path_controls[:, ~bolza.slacks].any(axis=1), used(bolza.ends, bolza.q[spent])
    )
    effort &= ~np.append(bolza.path_equalities, bolza.end_equalities)

    def can_afford(guess: Trajectory) -> bool:
        sizes = sizes_of(form, guess)
        path = bolza.along(*guess.path(_NODES, form.numbers))[3].max(axis=0) / sizes.path
        return bool(np.append(path, end_excess(form, guess) / sizes.ends)[effort].max() < 1)

    if not effort.any() or can_afford(centred):
        return centred
    gentler = (simulated(form, shares, level) for level in _GENTLER)
    return next(filter(can_afford, gentler), centred)


def _drift(form: StandardForm, guess: Trajectory) -> Array:
    """(intervals, states): about how far the curves stray from the model within each interval."""
    slopes = guess.states.slope(_CHECKS)
    rates = form.equations.rates(*guess.path(_CHECKS, form.numbers))[0]
    worst = np.abs(rates.reshape(slopes.shape) - slopes).max(axis=1)
    return np.asarray(np.diff(guess.breaks)[:, None] * worst)


def _relative_drift(form: StandardForm, guess: Trajectory) -> Array:
    sizes = np.where(form.bolza.unit_sized, 1.0, positive(peaks_of(guess.states)))
    return np.asarray(_drift(form, guess) / sizes)


def follows_model(form: StandardForm, guess: Trajectory) -> bool:
    """Whether a simulation's mesh is fine enough to show every state's course."""
    return bool((_relative_drift(form, guess) < _SHOWN).all())


def strays(form: StandardForm, guess: Trajectory) -> float:
    """By how many of its own sizes a state strays from the model, over the whole horizon."""
    return float(np.nan_to_num(_relative_drift(form, guess), nan=np.inf).sum(axis=0).max())


def resolved(
    form: StandardForm,
    shares: Array,
    level: float | Callable[[Array], Array],
    inputs: Array | None = None,
) -> Trajectory:
    """A simulation, on a mesh fine enough for even small states."""
    for _ in range(_HALVINGS):
        guess = simulated(form, shares, level, inputs, hints=False)
        nearby = np.abs(guess.states.local(_NODES)).max(axis=1)
        nearby = np.maximum(nearby, _DEPTH * positive(nearby.max(axis=0)))
        nearby[:, form.bolza.unit_sized] = 1.0
        coarse = (_drift(form, guess) / nearby).max(axis=1) > _RESOLVED
        if not coarse.any() or len(shares) > _MOST_BREAKS or form.guessed_curves:
            break
        shares = subdivide((guess.breaks - guess.breaks[0]) / np.ptp(guess.breaks), 1 + coarse)
    return guess


def minimising(form: StandardForm, trajectory: Trajectory, sizes: Sizes) -> Trajectory | None:
    """The trajectory with the controls that minimise H over their whole range, if any do."""
    points = trajectory.points(_NODES, form.numbers)
    best = best_controls(form, points, sizes, whole=True)[0]
    if not (np.abs(best - points.u) < ENDLESS * sizes.controls).all():
        return None
    values = best.reshape(len(trajectory.breaks) - 1, len(_NODES), -1)
    return Trajectory(
        trajectory.states, Curve.through(trajectory.breaks, _NODES, values), trajectory.inputs
    )


def scattered(
    form: StandardForm, shares: Array, random: np.random.Generator, inputs: Array | None
) -> Trajectory:
    """A simulation under random smooth controls, at `inputs` of the standard form."""
    numbers, count = form.numbers, len(form.equations.controls)
    open_range = ~np.isfinite(numbers.upper - numbers.lower)
    reach = np.where(open_range, 10 ** random.uniform(0, _MOST_DECADES, count), 1.0)
    knots = 0.5 + reach * (
        random.uniform(size=(int(random.integers(1, _MOST_KNOTS + 1)), count)) - 0.5
    )

    def levels(share: Array) -> Array:
        places = np.linspace(0, 1, len(knots))
        return np.array([np.interp(share, places, k) for k in knots.T]).reshape(count, len(share)).T

    return simulated(form, shares, levels, _extended(form, inputs), hints=False)


def following(chain: Chain, steps: Array, inputs: Array, intervals: int = 0) -> Trajectory:
    """A simulation of controls on equal `steps`, on a mesh that shows its course.

    The controls and the inputs are those of the standard form, and the result is in the terms of
    the chain's. The mesh has `intervals` or more.
    """
    form, steps = chain.form, chain.padded(steps)
    numbers = form.numbers
    low, high = (within(numbers.lower, numbers.upper, end) for end in (0.0, 1.0))
    own = np.flatnonzero(numbers.movable & ~form.bolza.slacks)
    levels = np.full((len(steps), len(low)), CENTRE)
    levels[:, own] = (steps[:, own] - low[own]) / (high - low)[own]
    bounded = np.isfinite(numbers.upper - numbers.lower)
    levels = np.where(bounded, np.clip(levels, _INSIDE, 1 - _INSIDE), levels)
    jumps = (np.flatnonzero(np.diff(levels, axis=0).any(axis=1)) + 1) / len(steps)
    shares = between(
        np.append(jumps, clear_of(graded(max(intervals, _FOLLOWING)), jumps)), 0.0, 1.0
    )

    def in_force(share: Array) -> Array:
        return np.asarray(levels[(share * len(steps)).astype(int).clip(0, len(steps) - 1)])

    own_inputs = _extended(form, None if chain.window else inputs)
    return resolved(form, shares, _rationed(form, shares, in_force, own_inputs), own_inputs)


def _rationed(
    form: StandardForm, shares: Array, levels: Callable[[Array], Array], inputs: Array | None
) -> Callable[[Array], Array]:
    """The levels, cut back in proportion wherever they would overdraw a supply.

    What a policy draws depends on its states, so it is simulated and cut back a few times over.
    """
    bolza, numbers, rationed = form.bolza, form.numbers, levels
    supplies = bolza.supplies
    users = bolza.path_controls[supplies].any(axis=0)
    for _ in range(_RATIONINGS if supplies.any() else 0):
        t, x, u, p = simulated(form, shares, rationed, inputs, hints=False).path(_CHECKS, numbers)
        at = (t - numbers.start) / (numbers.end - numbers.start)
        wanted = np.where(users, within(numbers.lower, numbers.upper, levels(at)), u)
        least = np.where(users, within(numbers.lower, numbers.upper, 0.0), u)
        over, under = (bolza.along(t, x, v, p)[3][:, supplies] for v in (wanted, least))
        allowed = np.where((over > 0) & (under < 0), under / (under - over), 1.0).min(axis=1)

        def rationed(share: Array, at: Array = at, allowed: Array = allowed) -> Array:
            return np.asarray(levels(share) * np.interp(share, at, allowed)[:, None] ** users)

    return rationed


def _extended(form: StandardForm, inputs: Array | None) -> Array | None:
    """Inputs of the standard form, followed by those that rewrites have added."""
    return None if inputs is None else np.append(inputs, form.numbers.inputs[len(inputs) :])


def e_folds(form: StandardForm) -> float:
    """By how much a logarithm would grow over the horizon, at about its fastest; 0 with none."""
    numbers, logarithms = form.numbers, list(form.bolza.logarithms)
    if not logarithms:
        return 0.0
    u = within(numbers.lower, numbers.upper, np.array([[0.0], [1.0]]))
    rates = form.equations.rates(np.full(2, numbers.start), numbers.initial, u, numbers.inputs)[0]
    return float(np.nan_to_num(rates[:, logarithms]).max() * (numbers.end - numbers.start))
