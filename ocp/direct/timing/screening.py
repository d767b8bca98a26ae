"""A cheap look over the ranges of the free times, for the places from which to solve."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ocp.model.events.pulses import with_pulses
from ocp.model.events.switching import between, formula_switches
from ocp.model.numbers import CENTRE, within
from ocp.numerics.batch import Array, call
from ocp.numerics.curve import Curve, chebyshev
from ocp.numerics.ode import IntegrationFailed
from ocp.optimality.conditions import at_end, path_violation
from ocp.optimality.integration import integrate
from ocp.optimality.sizes import Sizes, sizes_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import with_delayed
from ocp.rewriting.goals.peaks import with_true_peaks
from ocp.rewriting.timing.events import gaps_of
from ocp.rewriting.trajectory import Trajectory

_LOOKS_FOR_EACH, _MOST_LOOKS = 36, 144  # for each free time, and for all
_INTERVALS, _NODES, _TOL = 8, chebyshev(9), 1e-7  # of a look
_TOL_WITH_DELAYS = 1e-5  # the method of steps is slower, and errs by no more than about this
_A_DIP = 1e-4  # of the objective: less is the noise of the looks
_BEST_PART = 0.15
_DIPS_FOR_EACH, _MOST_DIPS = 4, 10
# A look holds the rest of the policy still, and so may mislead. These starts do not rely on it.
_SPREAD = 3
_PENALTY = 10.0  # of a constraint's relative violation, against the relative objective


def ranges(form: StandardForm) -> tuple[Array, Array]:
    """The bounds of the inputs. An open one lies a horizon from the first guess."""
    numbers = form.numbers
    lower, upper, span = numbers.input_lower, numbers.input_upper, numbers.end - numbers.start
    return (
        np.where(np.isfinite(lower), lower, numbers.inputs - span),
        np.where(np.isfinite(upper), upper, numbers.inputs + span),
    )


def placed(form: StandardForm, shares: Array) -> Array:
    """Inputs with the free times at `shares` of their ranges, and impulses of middling size."""
    timing, numbers = gaps_of(form.bolza).inputs, form.numbers
    sizes = [name for name in form.equations.sizes if name not in form.guessed_inputs]
    inputs = np.where(
        np.isin(form.equations.inputs, sizes), numbers.inputs_at(CENTRE), numbers.inputs
    )
    lower, upper = ranges(form)
    inputs[timing] = within(lower[timing], upper[timing], shares)
    return inputs


def promising(form: StandardForm) -> list[Array]:
    """The inputs from which to start, the most promising first."""
    e, timing = form.equations, gaps_of(form.bolza).inputs
    shares = _spread(min(_LOOKS_FOR_EACH * len(timing), _MOST_LOOKS), len(timing))
    merits, sizes = _merits(form, shares, None)
    dips = _dips(shares, merits)
    # Most of a range is often too early or too late to matter, so the best part is seen closer.
    best, spacing = (
        shares[merits <= np.quantile(merits, _BEST_PART, method="lower")],
        len(shares) ** (-1 / len(timing)),
    )
    low, high = (best.min(axis=0) - spacing).clip(0), (best.max(axis=0) + spacing).clip(max=1)
    closer = low + shares * (high - low)
    dips += _dips(closer, _merits(form, closer, sizes)[0])
    chosen: list[Array] = []
    for _, place in sorted(dips, key=lambda dip: dip[0]):
        if all(np.abs(place - other).max() > spacing * (high - low).max() for other in chosen):
            chosen.append(place)
    chosen = chosen[: min(_DIPS_FOR_EACH * len(timing), _MOST_DIPS)]
    if form.numbers.movable.any() or len(e.free) > len(timing) + len(e.peaks):
        chosen += list(_spread(_SPREAD + len(timing) - 1, len(timing)))
    guessed = any(e.inputs[i] in form.guessed_inputs for i in timing)
    return [form.numbers.inputs] * guessed + [placed(form, row) for row in chosen]


def _dips(shares: Array, merits: Array) -> list[tuple[float, Array]]:
    """The best place, and any other that is better than its neighbours, each with its merit."""
    distances = np.abs(shares[:, None] - shares).max(axis=2)
    neighbours = merits[np.argsort(distances, axis=1)[:, 1 : 1 + 2 * shares.shape[1]]]
    dips = (merits <= neighbours.min(axis=1)) & (merits < neighbours.max(axis=1) - _A_DIP)
    dips[merits.argmin()] = True
    return list(zip(merits[dips].tolist(), shares[dips], strict=True))


def _spread(count: int, dimension: int) -> Array:
    """(count, dimension): a lattice in the unit cube, even in the first dimension."""
    k = np.arange(count)[:, None] + 0.5
    # The roots of primes have no rational ratios, so the points fill the cube (Richtmyer 1951).
    primes = [n for n in range(2, 10 * dimension) if all(n % m for m in range(2, n))]
    return np.hstack([k / count, k * np.sqrt(primes[: dimension - 1]) % 1])


def _merits(form: StandardForm, shares: Array, sizes: Sizes | None) -> tuple[Array, Sizes | None]:
    """The objective with penalties at each place, and the sizes that it is relative to.

    A merit is infinite where the model breaks down.
    """
    merits = np.full(len(shares), np.inf)
    for k, row in enumerate(shares):
        with suppress(IntegrationFailed):
            look = _look(form, placed(form, row))
            sizes = sizes or sizes_of(form, look)
            merits[k] = _merit(form, look, sizes)
    return np.where(np.isnan(merits), np.inf, merits), sizes


def _look(form: StandardForm, inputs: Array) -> Trajectory:
    """A simulation under mid-range controls."""
    e, numbers = form.equations, form.numbers
    start, end = call(e.constants, inputs)[1]
    inner = np.append(
        np.linspace(start, end, _INTERVALS + 1), formula_switches(e, inputs, start, end)
    )
    breaks = with_pulses(e, inputs, between(inner, start, end))
    levels = within(numbers.lower, numbers.upper, CENTRE)
    controls = Curve(breaks, np.tile(levels, (len(breaks) - 1, 1, 1)))
    tol = _TOL_WITH_DELAYS if e.delays else _TOL
    states = Curve.through(breaks, _NODES, integrate(form, controls, inputs, _NODES, tol))
    return with_true_peaks(form, with_delayed(form, Trajectory(states, controls, inputs)))


def _merit(form: StandardForm, look: Trajectory, sizes: Sizes) -> float:
    s, weights = look.quadrature()
    terminal, ends, *_ = at_end(form, look)
    objective = terminal[0] + weights @ form.bolza.along(*look.path(s, form.numbers))[1][:, 0]
    missed = np.sum(np.maximum(form.bolza.end_misses(ends), 0) / sizes.ends)
    missed += path_violation(form, look, sizes, 1.0).max(axis=0).sum()
    return float(objective / sizes.objective + _PENALTY * missed)
