"""The places from which to solve for free times: the local minima of a screen over their ranges."""

from __future__ import annotations

import numpy as np

from ocp.direct.starting.policies import Screen, lattice
from ocp.model.numbers import CENTRE, within
from ocp.numerics.batch import Array
from ocp.optimality.batched import Policies, simulate_many
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.timing.events import gaps_of
from ocp.rewriting.timing.window import ranges

_PLACES_FOR_EACH, _MOST_PLACES = 36, 144  # for each free time, and for all
_TOL = 1e-6  # of the simulations
_A_DIP = 1e-4  # of the objective: less may be the error of the simulations
_BEST_PART = 0.15
_DIPS_FOR_EACH, _MOST_DIPS = 4, 10
# The screen holds the rest of the policy still, and so may mislead. These starts do not rely on it.
_UNSCREENED = 3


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
    shares = lattice(min(_PLACES_FOR_EACH * len(timing), _MOST_PLACES), len(timing))
    screen = _screen(form, shares)
    merits = screen.merits(screen.outcomes)
    depth = _A_DIP * min(np.abs(merits).min(), 100 * screen.spread)
    dips = _dips(shares, merits, depth)
    # Most of a range is often too early or too late to matter, so the best part is seen closer.
    best, spacing = (
        shares[merits <= np.quantile(merits, _BEST_PART, method="lower")],
        len(shares) ** (-1 / len(timing)),
    )
    low, high = (best.min(axis=0) - spacing).clip(0), (best.max(axis=0) + spacing).clip(max=1)
    closer = low + shares * (high - low)
    dips += _dips(closer, screen.merits(_screen(form, closer).outcomes), depth)
    chosen: list[Array] = []
    for _, place in sorted(dips, key=lambda dip: dip[0]):
        if all(np.abs(place - other).max() > spacing * (high - low).max() for other in chosen):
            chosen.append(place)
    chosen = chosen[: min(_DIPS_FOR_EACH * len(timing), _MOST_DIPS)]
    if form.numbers.movable.any() or len(e.free) > len(timing) + len(e.peaks):
        chosen += list(lattice(_UNSCREENED + len(timing) - 1, len(timing)))
    guessed = any(e.inputs[i] in form.guessed_inputs for i in timing)
    return [form.numbers.inputs] * guessed + [placed(form, row) for row in chosen]


def _dips(shares: Array, merits: Array, depth: float) -> list[tuple[float, Array]]:
    """The best place, and any other that is better than its neighbours, each with its merit."""
    distances = np.abs(shares[:, None] - shares).max(axis=2)
    neighbours = merits[np.argsort(distances, axis=1)[:, 1 : 1 + 2 * shares.shape[1]]]
    dips = (merits <= neighbours.min(axis=1)) & (merits < neighbours.max(axis=1) - depth)
    dips[merits.argmin()] = True
    return list(zip(merits[dips].tolist(), shares[dips], strict=True))


def _screen(form: StandardForm, shares: Array) -> Screen:
    """Mid-range controls, with the free times at each row of `shares`."""
    levels = within(form.numbers.lower, form.numbers.upper, CENTRE)
    inputs = np.array([placed(form, row) for row in shares])
    policies = Policies(np.tile(levels, (len(shares), 1, 1)), inputs)
    return Screen(form, policies, simulate_many(form, policies, _TOL))
