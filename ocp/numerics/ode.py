"""Integration that starts afresh in each interval of a mesh, so jumps at the breaks cost nothing.

Up to three methods are tried in turn: that of Dormand and Prince, which is quickest to start, and
then those of CVODES, Adams's and BDF. A run that gives one up does not go back to it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, call, column
from ocp.numerics.cache import built_once
from ocp.numerics.curve import inside
from ocp.numerics.dormand_prince import Steps
from ocp.numerics.silence import silenced

SMALLEST = 1e-305  # just above where floating-point numbers start to lose digits
# A followed group keeps its relative accuracy while it falls by this factor within one interval.
HEADROOM = 1e-8
_MAX_STEPS = 20_000  # between two outputs; more means a blow-up
# Adams's method needs no Jacobian, and is two or three times as quick unless the model is stiff.
# It is given up for BDF after this many steps between two outputs.
_METHODS: dict[str, dict[str, str | int]] = {
    "Adams": {
        "linear_multistep_method": "adams",
        "nonlinear_solver_iteration": "functional",
        "max_num_steps": 100,
    },
    "BDF": {"max_num_steps": _MAX_STEPS},
}
_EXPLICIT = "Dormand-Prince"
_MOST_EXPLICIT = 1000  # instructions of the rates; past this, Adams's fewer evaluations gain more
# For a tighter tolerance its order is too low. A looser one is for a rough look, which takes less
# time than it would to build the explicit step.
_EXPLICIT_TOLERANCES = (5e-10, 5e-6)


class IntegrationFailed(Exception):
    """Every method gave up in the interval with this index."""

    def __init__(self, interval: int) -> None:
        super().__init__(interval)
        self.interval = interval


@dataclass(frozen=True)
class Rows:
    """The parameters of each interval: its `own` row, then the `shared`, which are held once."""

    own: Array
    shared: Array

    def __len__(self) -> int:
        return len(self.own)

    def __iter__(self) -> Iterator[Array]:
        return (np.concatenate([row, self.shared]) for row in self.own)


class Flow:
    """The solution of dy/ds = rate(s, y, parameters) from s = 0, at the points `outputs`.

    The relative tolerance is `tol`. The absolute one is `tol` times a size given for each run.
    """

    def __init__(
        self, s: ca.SX, y: ca.SX, parameters: ca.SX, rate: ca.SX, outputs: Array, tol: float
    ) -> None:
        self._rate, self._tol = ca.Function("rate", [s, y, parameters], [rate]), tol
        self._outputs, self._shape = outputs.tolist(), (len(outputs), y.numel())
        suited = _EXPLICIT_TOLERANCES[0] < tol < _EXPLICIT_TOLERANCES[1]
        small = self._rate.n_instructions() <= _MOST_EXPLICIT
        self._methods = [_EXPLICIT, *_METHODS] if suited and small else [*_METHODS]

    @cached_property
    def _steps(self) -> Steps:
        return Steps(self._rate, self._outputs, self._tol)

    @built_once
    def _function(self, method: str) -> ca.Function:
        """CVODES has one absolute tolerance, so it integrates y/size."""
        s, scaled, parameters = self._rate.sx_in()
        size = ca.SX.sym("size", scaled.numel())
        rate = self._rate(s, scaled * size, parameters) / size
        ode = {"t": s, "x": scaled, "p": column([size, parameters]), "ode": rate}
        options: dict[str, Any] = {"reltol": self._tol, "abstol": self._tol, **_METHODS[method]}
        options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
        if method == "Adams":
            options["cache"] = {"jacF": _unused_jacobian(ode)}
        integrator = ca.integrator("integrator", "cvodes", ode, 0.0, self._outputs, options)
        return integrator.factory("flow", ["x0", "p"], ["xf"])

    @silenced
    def each(self, starts: Array, sizes: Array, parameters: Array | Rows) -> Array:
        """(intervals, outputs, size): every interval from its own row of the arguments."""
        rows = zip(starts, np.broadcast_to(sizes, starts.shape), parameters, strict=True)
        methods = list(self._methods)
        return np.array([self._across(k, *row, methods) for k, row in enumerate(rows)])

    def chained(
        self,
        start: Array,
        sizes: Array,
        parameters: Array | Rows,
        followed: Sequence[Sequence[int]] = (),
        reset: Callable[[int, Array], Array] | None = None,
    ) -> Array:
        """The same, each interval starting where the last one ended, or at `reset(k, that)`.

        Each `followed` group of components is measured against its own largest member, however far
        that falls.
        """
        return self.chained_with_sizes(start, sizes, parameters, followed, reset)[0]

    @silenced
    def chained_with_sizes(
        self,
        start: Array,
        sizes: Array,
        parameters: Array | Rows,
        followed: Sequence[Sequence[int]] = (),
        reset: Callable[[int, Array], Array] | None = None,
    ) -> tuple[Array, Array]:
        """`chained`, and the sizes that it used, (intervals, size)."""
        results = np.empty((len(parameters), *self._shape))
        used = np.empty((len(parameters), len(start)))
        # An empty group picks up rounding, which is not worth following until something fills it.
        live = {tuple(group): bool(start[list(group)].any()) for group in followed}
        methods = list(self._methods)
        for k, row in enumerate(parameters):
            if reset is not None:
                arriving, start = start, reset(k, start)
                for group in live:
                    live[group] |= bool((start != arriving)[list(group)].any())
            results[k], used[k] = self._following(k, start, sizes, row, live, methods)
            start = results[k, -1]
        return results, used

    def _following(
        self,
        k: int,
        start: Array,
        sizes: Array,
        row: Array,
        live: dict[tuple[int, ...], bool],
        methods: list[str],
    ) -> tuple[Array, Array]:
        """One interval, with each live group on its own scale.

        No step is short enough for a tiny group that is suddenly fed from outside, as by a dose.
        So if the interval fails, the deepest group goes back to the ordinary scale.
        """
        # In plain Python, which is the quicker for so few numbers.
        values, ordinary = np.abs(start).tolist(), sizes.tolist()
        levels = {group: max(values[i] for i in group) for group in live}
        for group, level in levels.items():
            live[group] = live[group] or level > HEADROOM * min(ordinary[i] for i in group)
        deepest_last = sorted((g for g in live if live[g] and levels[g]), key=lambda g: -levels[g])
        while True:
            size = sizes.copy()
            for group in deepest_last:
                for i in group:
                    size[i] = min(max(HEADROOM * levels[group], SMALLEST), ordinary[i])
            try:
                return self._across(k, start, size, row, methods), size
            except IntegrationFailed:
                if (size == sizes).all():
                    raise
                live[deepest_last.pop()] = False

    def _across(
        self, interval: int, start: Array, size: Array, parameters: Array, methods: list[str]
    ) -> Array:
        """By the first of `methods` that gets through. One that does not is struck off."""
        if methods[0] == _EXPLICIT:
            if (found := self._steps(start, size, parameters)) is not None:
                return found
            del methods[0]
        given = start / size, np.concatenate([size, parameters])
        while True:
            with suppress(RuntimeError):
                (scaled,) = call(self._function(methods[0]), *given)
                if np.isfinite(scaled).all():
                    return np.asarray(size * scaled.reshape(self._shape))
            if len(methods) == 1:
                raise IntegrationFailed(interval)
            del methods[0]


def _unused_jacobian(ode: dict[str, ca.SX]) -> ca.Function:
    """CasADi builds one even for Adams's method, which takes seconds where many groups mix."""
    count, none = ode["x"].numel(), ca.SX(0, 1)
    blocks = [ca.SX.eye(count), ca.SX(0, count), ca.SX(count, 0), ca.SX(0, 0)]
    names = ["jac_ode_x", "jac_alg_x", "jac_ode_z", "jac_alg_z"]
    return ca.Function(
        "jacF", [ode["t"], ode["x"], none, ode["p"], none], blocks, [*"txzpu"], names
    )


def polynomial(s: ca.SX, terms: int, count: int) -> tuple[ca.SX, ca.SX]:
    """Symbols for the coefficients of one interval of a curve, and its value at `s`."""
    coefficients = ca.SX.sym("c", count, terms)
    *lower, value = ca.horzsplit(coefficients)
    for coefficient in reversed(lower):
        value = ca.plus(ca.times(value, s), coefficient)
    return ca.vec(coefficients), value


def spans(breaks: Array) -> Array:
    """For each interval: its start, its width, and the first and last time safely inside it."""
    start, end = breaks[:-1], breaks[1:]
    return np.column_stack([start, end - start, inside(start, start, end), inside(end, start, end)])


def time_in(span: ca.SX, s: ca.SX) -> ca.SX:
    """The time at `s` in an interval, given its row of `spans`."""
    start, width, first, last = ca.vertsplit(span)
    return ca.fmin(ca.fmax(start + s * width, first), last)
