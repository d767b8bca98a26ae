"""Add an offset to a siphon that starts empty and is seeded later, so that it has a logarithm.

    z = x + offset,        for the first member x of the pool

The offset is a constant far below the size of the seed. The costates do not change.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.model.events.switching import formula_switches
from ocp.model.numbers import within
from ocp.numerics.batch import Array, cleaned, column, merged
from ocp.numerics.cache import built_once
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.editing import substituted, with_equations
from ocp.rewriting.options import Options
from ocp.rewriting.siphons import Siphon
from ocp.rewriting.trajectory import Pool, Trajectory

_SAMPLES = 101
_BELOW_THE_SEED = 1e-2  # offset / seed; a smaller one would make the logarithm's first rise steeper


@built_once
def seed(form: StandardForm, siphon: Siphon) -> float:
    """Roughly the largest amount imported at once into a siphon that starts empty; else 0."""
    e, numbers, members = form.equations, form.numbers, list(siphon)
    if numbers.initial[members].any() or e.delays:
        return 0.0
    switches = formula_switches(e, numbers.inputs, numbers.start, numbers.end)
    breaks = merged(np.linspace(numbers.start, numbers.end, _SAMPLES), switches)
    u = within(numbers.lower, numbers.upper, 0.5)
    at = ((breaks[1:] + breaks[:-1]) / 2, numbers.initial, u, numbers.inputs)
    given = [np.diff(breaks)[:, None] * e.rates(*at)[0]]
    given += [e.batch(impulse.jump)(*at)[0] for impulse in e.impulses]
    return float(cleaned(np.vstack(given))[:, members].max(initial=0.0))


def offsets_of(form: StandardForm, pools: tuple[Pool, ...]) -> Array:
    """The offset of each state. In powers of ten, so that re-solves share the graph."""
    offsets = np.zeros(len(form.numbers.initial))
    for members, _ in pools:
        if given := seed(form, members):
            offsets[members[0]] = _BELOW_THE_SEED * 10 ** np.floor(np.log10(given))
    return offsets


class Offsets:
    """The rewrite of `original` in its states plus their offsets."""

    @staticmethod
    def applies(form: StandardForm, options: Options) -> bool:
        return bool(offsets_of(form, options.pools).any())

    def __init__(self, original: StandardForm, options: Options) -> None:
        self._offsets = offsets = offsets_of(original, options.pools)
        numbers = replace(original.numbers, initial=original.numbers.initial + offsets)
        bolza = _shifted(original.bolza, tuple(offsets.tolist()))
        self.form = replace(original, bolza=bolza, numbers=numbers)

    def forward(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory with the offsets."""
        return _plus(trajectory, self._offsets)

    def back(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory without them."""
        return _plus(trajectory, -self._offsets)


def _plus(trajectory: Trajectory, offsets: Array) -> Trajectory:
    coefficients = trajectory.states.coefficients.copy()
    coefficients[:, 0] += offsets
    return replace(trajectory, states=replace(trajectory.states, coefficients=coefficients))


@built_once
def _shifted(bolza: Bolza, offsets: tuple[float, ...]) -> Bolza:
    e, shift = bolza.equations, ca.DM(offsets)
    values = column([e.x - shift, bolza.final - shift])
    shifted = substituted(bolza, column([e.x, bolza.final]), values)
    return with_equations(shifted, initial=e.initial + shift)
