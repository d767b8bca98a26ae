"""Guard a fractional power of something that starts at 0, such as I^0.8.

Its derivative is infinite at 0, and rounding to just below 0 would make it NaN. So for a base b in
a narrow band, -band < b <= 0, both b^a and its derivative are defined as 0. Nothing else changes,
so trajectories need no way back.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, column, used
from ocp.numerics.cache import built_once
from ocp.numerics.graph import has_operation, rebuilt
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.editing import varying, with_varying
from ocp.rewriting.options import Options
from ocp.rewriting.siphons import trial_points
from ocp.rewriting.trajectory import Trajectory

_ROUNDING = 1e-9  # the band, relative to the base's size; below it the base is truly negative
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW, ca.OP_SQRT)
_LAYER = 1e-3  # the initial layer, as a fraction of the horizon; see `costate_weights`


class SafeRoots:
    """`with_safe_roots` as a rewrite."""

    @staticmethod
    def applies(form: StandardForm, options: Options) -> bool:
        return with_safe_roots(form) is not form

    def __init__(self, original: StandardForm, options: Options) -> None:
        self.form = with_safe_roots(original)

    def forward(self, trajectory: Trajectory) -> Trajectory:
        """The same trajectory."""
        return trajectory

    def back(self, trajectory: Trajectory) -> Trajectory:
        """The same trajectory."""
        return trajectory


@built_once
def with_safe_roots(form: StandardForm) -> StandardForm:
    """The form with such powers guarded; the form itself if it has none."""
    numbers = form.numbers
    if numbers.initial.all() or not (powers := _powers(form.bolza)):
        return form
    values = form.equations.batch(*(column(part) for part in zip(*powers, strict=True)))
    t, x, u, p = trial_points(form)
    bases, exponents = values(np.full(len(t), numbers.start), numbers.initial, u, p)
    sizes = np.abs(values(t, x, u, p)[0]).max(axis=0)
    guarded = (bases == 0).all(axis=0) & (sizes > 0) & (exponents % 1 != 0).any(axis=0)
    guarded &= (exponents > 0).all(axis=0)
    if not guarded.any():
        return form
    # In powers of ten, so that problems with other values share the graph.
    bands = guarded * _ROUNDING * 10 ** np.ceil(np.log10(np.where(guarded, sizes, 1.0)))
    return replace(form, bolza=_guarded(form.bolza, tuple(bands.tolist())))


def costate_weights(form: StandardForm, t: Array) -> Array:
    """The weight of the costates' error at each time: 1, except just after a root starts at 0.

    The costate is singular there, so no polynomial can follow it. But its error hardly matters, as
    it multiplies a state that is still almost 0.
    """
    if not with_safe_roots(form).bolza.singular_start:
        return np.ones(len(t))
    return np.minimum((t - form.numbers.start) / (_LAYER * (t.max() - form.numbers.start)), 1.0)


def _parts(code: int, operands: list[ca.SX], x: ca.SX) -> tuple[ca.SX, ca.SX] | None:
    if code not in _POWERS or not used(operands[0], x).any():
        return None
    return operands[0], ca.SX(0.5) if code == ca.OP_SQRT else operands[1]


@built_once
def _powers(bolza: Bolza) -> list[tuple[ca.SX, ca.SX]]:
    """The base and the exponent of each power of the states."""
    found: list[tuple[ca.SX, ca.SX]] = []

    def note(code: int, operands: list[ca.SX]) -> None:
        if parts := _parts(code, operands, bolza.equations.x):
            found.append(parts)

    if not bolza.singular_start and has_operation(varying(bolza), _POWERS):
        rebuilt(varying(bolza), note)
    return found


@built_once
def _guarded(bolza: Bolza, bands: tuple[float, ...]) -> Bolza:
    e, remaining = bolza.equations, list(bands[::-1])

    def guard(code: int, operands: list[ca.SX]) -> ca.SX | None:
        if not (parts := _parts(code, operands, e.x)) or not (band := remaining.pop()):
            return None
        empty = ca.logic_and(parts[0] <= 0, parts[0] > -band)
        return (1 - empty) * (parts[0] + empty) ** parts[1]

    return replace(with_varying(bolza, rebuilt(varying(bolza), guard)), singular_start=True)
