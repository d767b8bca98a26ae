"""A siphon's total becomes its logarithm, and its other members become shares of that total.

For members z with the weights c and the rates f:

    y = log(Σ c·z),               r = z / exp(y)
    dy/dt = Σ c·f / exp(y),       dr/dt = f / exp(y) - r·dy/dt

Exponential growth or decay is then a straight line in y, the total cannot turn negative, and an
absolute error of y is a relative one of z. Shares, unlike logarithms, may start at 0 or be emptied
by a control. In the state vector, y takes the place of the first member, whose share is what the
others leave. The costates transform by the chain rule.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.formatting import first_few
from ocp.numerics.batch import Array, call, column
from ocp.numerics.cache import built_once
from ocp.numerics.curve import Curve, chebyshev
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.delays.pools import with_delayed_pools
from ocp.rewriting.delays.ties import delayed_columns, with_delayed
from ocp.rewriting.editing import substituted, with_equations, with_open_controls
from ocp.rewriting.options import Options
from ocp.rewriting.trajectory import Pool, Trajectory

# Rates are evaluated at no less than this total: they are linear in it long before, and their
# derivatives would overflow soon after. y itself has no floor.
_LEAST_IN_RATES = np.log(1e-250)
_LEAST_REPORTED = np.log(1e-302)  # lower totals are reported as this
# Nine points follow an exponential to 1e-9 while its exponent changes by this much.
_NODES, _E_FOLDS = chebyshev(9), 1.5


class Logarithms:
    """The rewrite of `original` for each of the pools."""

    @staticmethod
    def applies(form: StandardForm, options: Options) -> bool:
        return bool(options.pools)

    def __init__(self, original: StandardForm, options: Options) -> None:
        self.original, self.pools = original, options.pools
        bolza = _rewritten(original.bolza, self.pools)
        initial = call(bolza.equations.constants, original.numbers.inputs)[0]
        more = len(bolza.equations.delays) - len(original.equations.delays)
        delayed = tuple(range(len(bolza.equations.controls))[delayed_columns(bolza)])
        numbers = with_open_controls(original.numbers, more)
        numbers = replace(numbers, initial=initial, delayed=delayed)
        self.form = replace(original, bolza=bolza, numbers=numbers)

    def forward(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory in logarithms and shares."""
        x = trajectory.states.local(_NODES)
        lam = None if trajectory.costates is None else trajectory.costates.local(_NODES)
        for members, weights in self.pools:
            first, others = members[0], list(members[1:])
            z = np.maximum(x[..., members], 0.0)
            total = np.maximum(z @ weights, np.exp(_LEAST_REPORTED))[..., None]
            if lam is not None:
                scaled = lam[..., members] * total
                lam[..., others] = scaled[..., 1:] - scaled[..., :1] * weights[1:]
                lam[..., first] = (scaled * x[..., members] / total).sum(axis=-1)
            x[..., others] /= total
            x[..., first] = np.log(total[..., 0])
        rewritten = with_delayed(self.form, _through(trajectory, x, lam))
        for members, _ in self.pools:
            self._continue_below_floor(rewritten, members[0], x[..., members[0]])
        return replace(rewritten, pools=())

    def _continue_below_floor(self, trajectory: Trajectory, state: int, y: Array) -> None:
        """Where the total was too small to report, its logarithm follows from its growth rate."""
        lost = np.flatnonzero(y.max(axis=1) < _LEAST_REPORTED + 1e-6)
        if not len(lost):
            return
        nodes, coefficients = _NODES[:-1], trajectory.states.coefficients[:, :, state]
        rates = self.form.equations.rates(*trajectory.path(nodes, self.form.numbers))[0]
        growth = Curve.through(trajectory.breaks, nodes, rates[:, state].reshape(len(y), -1, 1))
        widths = np.diff(trajectory.breaks)[:, None]
        gained = widths * growth.coefficients[..., 0] / np.arange(1, len(_NODES))
        for k in lost[lost > 0]:
            coefficients[k] = coefficients[k - 1].sum(), *gained[k]

    def back(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory in the original states, on intervals short enough for polynomials."""
        y = trajectory.states.local(_NODES)[..., [members[0] for members, _ in self.pools]]
        rates = np.abs(np.diff(y, axis=1)) / np.diff(_NODES)[:, None]
        reported = y.max(axis=1) > _LEAST_REPORTED
        e_folds = np.nan_to_num(rates.max(axis=1) * reported).max(axis=1)
        fine = trajectory.split(np.ceil(e_folds / _E_FOLDS).clip(1, -_LEAST_REPORTED).astype(int))
        x = fine.states.local(_NODES)
        lam = None if fine.costates is None else fine.costates.local(_NODES)
        for members, weights in self.pools:
            first, others = members[0], list(members[1:])
            y, shares = x[..., [first]], x[..., others]
            # For a whole interval at once, so that no polynomial has a corner to follow.
            lost = y.min(axis=1, keepdims=True) < _LEAST_REPORTED
            total = np.exp(np.where(lost, _LEAST_REPORTED, y))
            if lam is not None:
                base = lam[..., [first]] - (lam[..., others] * shares).sum(axis=-1, keepdims=True)
                lam[..., first] = 0.0
                lam[..., members] = (lam[..., members] + base * weights) / total
            x[..., first] = 1 - shares @ weights[1:]
            x[..., members] *= total
        fine = with_delayed(self.original, _through(fine, x, lam))
        return replace(fine, pools=self.pools, mesh=trajectory.breaks)


def _through(trajectory: Trajectory, x: Array, lam: Array | None) -> Trajectory:
    states = Curve.through(trajectory.breaks, _NODES, x)
    costates = None if lam is None else Curve.through(trajectory.breaks, _NODES, lam)
    return replace(trajectory, states=states, costates=costates)


@built_once
def _rewritten(bolza: Bolza, pools: tuple[Pool, ...]) -> Bolza:
    e = bolza.equations

    def original(x: ca.SX) -> ca.SX:
        z = ca.vertsplit(x)
        for (first, *others), weights in pools:
            total = ca.exp(ca.fmax(z[first], _LEAST_IN_RATES))
            z[first] = 1 - sum(c * z[i] for i, c in zip(others, weights[1:], strict=True))
            for i in (first, *others):
                z[i] = z[i] * total
        return column(z)

    symbols = column([e.x, bolza.final])
    bolza = substituted(bolza, symbols, column([original(e.x), original(bolza.final)]))
    f, initial, names = ca.vertsplit(bolza.equations.f), ca.vertsplit(e.initial), list(e.states)
    for members, weights in pools:
        first, *others = members
        per_total = ca.exp(-ca.fmax(e.x[first], _LEAST_IN_RATES))
        growth = per_total * sum(c * f[i] for i, c in zip(members, weights, strict=True))
        total = sum(c * initial[i] for i, c in zip(members, weights, strict=True))
        name = first_few((e.states[i] for i in sorted(members)), 3, " + ")
        for i in others:
            f[i], initial[i] = per_total * f[i] - e.x[i] * growth, initial[i] / total
            names[i] = f"{e.states[i]}/({name})"
        f[first], initial[first], names[first] = growth, ca.log(total), f"log({name})"
    bolza = with_equations(bolza, f=column(f), initial=column(initial), states=tuple(names))
    if e.delays:
        bolza = with_delayed_pools(bolza, e, pools, original)
    firsts = tuple(members[0] for members, _ in pools)
    return replace(bolza, logarithms=firsts, landing=_landing(e.x, pools) if e.impulses else None)


def _landing(x: ca.SX, pools: tuple[Pool, ...]) -> ca.Function:
    """(x, a jump of the original states) -> x after it."""
    jump = ca.SX.sym("jump", x.numel())
    after = ca.vertsplit(x + jump)
    for members, weights in pools:
        first, *others = members
        per_total = ca.exp(-ca.fmax(x[first], _LEAST_IN_RATES))
        factor = 1 + per_total * sum(c * jump[i] for i, c in zip(members, weights, strict=True))
        after[first] = x[first] + ca.log(factor)
        for i in others:
            after[i] = (x[i] + per_total * jump[i]) / factor
    return ca.Function("landing", [x, jump], [column(after)])
