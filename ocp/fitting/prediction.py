"""What the model predicts for each observation, with its derivatives by the unknowns.

CVODES integrates the states y, the totals among them, and the forward sensitivities
S' = (df/dy) S + df/dθ as one system, so that its error control covers the derivatives too.
Where those equations do not hold, the derivatives are finite differences.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.fitting.integration import Integration
from ocp.fitting.simulated import simulated
from ocp.formulas.formula import Formula, FormulaError
from ocp.model.equations import Equations
from ocp.model.events.pulses import pulses
from ocp.model.events.switching import formula_switches
from ocp.model.origin import Origin
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, Batch, call, column, used
from ocp.numerics.ode import IntegrationFailed
from ocp.rewriting.siphons import siphons
from ocp.rewriting.standard import standard_form

_STEP = 1e-4  # of the central differences, relative


class Observer:
    """The model with its controls off or held, and the observed formulas on it.

    `integral(...)` in a formula is a total over a reporting interval. The unknowns must be among
    the problem's inputs.
    """

    def __init__(self, problem: Problem, names: Sequence[str], formulas: Mapping[str, Formula]):
        # A graph of its own, because it notes the switches of the observed formulas as well.
        self.equations = e = Equations(problem.tables, problem.origin)
        self.inputs, self.start = problem.numbers.inputs, problem.numbers.start
        self.problem, self.names, self.formulas = problem, names, list(formulas.values())
        self.needs_simulation = bool(e.lagged or e.impulses)
        self.index = [e.inputs.index(name) for name in names]
        self.theta = e.p[self.index]
        if used(e.start, self.theta).any():
            raise ModelError(
                "The model's start depends on a name to estimate, but it anchors the data's "
                "times. Fix the start, and estimate the initial values instead."
            )
        totals: list[ca.SX] = []
        integrands: list[ca.SX] = []

        def total(integrand: ca.SX) -> ca.SX:
            if used(integrand, column(totals)).any():
                raise FormulaError("one integral stands inside another. Use a single one.")
            integrands.append(integrand)
            totals.append(ca.SX.sym("total"))
            return totals[-1]

        outputs = []
        for name, formula in formulas.items():
            with Origin(f"The formula for '{name}'").at():
                if any(step[0] in ("initial", "final", "peak", "at") for step in formula.steps):
                    raise FormulaError(
                        "initial, final, peak and at have no value for a row. Use the model's "
                        "names, and integral(...) for a total over each reporting interval."
                    )
                outputs.append(e.expression(formula, {**e.operations, "integral": total}))
        off = column([*_off(problem, e), e.delayed])
        self.y = column([e.x, *totals])
        self.rates = ca.substitute(column([e.f, *integrands]), e.u, off)
        self.outputs = ca.substitute(column(outputs), e.u, off)
        self.first = column([e.initial, ca.SX.zeros(len(totals))])

        jumps, switches = (ca.substitute(column(g), e.u, off) for g in (e.jumps, e.jumps + e.kinks))
        # The sensitivity equations miss what a jump adds when the unknowns move it.
        self.exact = not (self.needs_simulation or used(jumps, column([self.y, self.theta])).any())
        self.switches_move = bool((used(switches, self.theta) & used(switches, e.t)).any())
        self.switches_move |= e.forcing is not None  # an estimate may move a pulse

    def uses(self, name: str) -> bool:
        """Whether an input appears in the dynamics, the initial state or the observed formulas."""
        symbol = self.equations.p[self.equations.inputs.index(name)]
        e = self.equations
        events = [*(one.time for one in e.impulses), *(one.jump for one in e.impulses)]
        return bool(used(column([self.rates, self.outputs, self.first, *events]), symbol).any())

    @cached_property
    def system(self) -> tuple[ca.Function, ca.Function, Batch]:
        """The start, the rates and the outputs, each followed by its derivatives by θ/scale."""
        e, count = self.equations, len(self.index) * self.exact
        scale = ca.SX.sym("scale", len(self.index))
        sensitivity = ca.SX.sym("S", self.y.numel(), count)

        def extended(value: ca.SX) -> ca.SX:
            if not self.exact:
                return ca.densify(value)
            seeds = ca.vertcat(sensitivity, ca.diag(scale))
            slopes = ca.jtimes(value, column([self.y, self.theta]), seeds)
            # The root of a state that is 0 has an infinite slope, which times S = 0 is 0.
            slopes = ca.if_else(ca.eq(slopes, slopes), slopes, 0)
            return ca.densify(ca.vec(ca.horzcat(value, slopes)))

        parameters = column([e.p, scale])
        arguments = [e.t, column([self.y, ca.vec(sensitivity)]), parameters]
        first = ca.substitute(extended(self.first), sensitivity, ca.SX.zeros(sensitivity.shape))
        return (
            ca.Function("first", [parameters], [first]),
            ca.Function("rates", arguments, [extended(self.rates)]),
            Batch("outputs", arguments, [extended(self.outputs)]),
        )


def _off(problem: Problem, equations: Equations) -> Iterator[ca.SX]:
    """Each control switched off. An estimate may move its bounds, or the value it is held at."""
    for entry, number in zip(problem.controls.values(), problem.numbers.off, strict=False):
        low, high = map(equations.constant, entry.bounds)
        yield ca.SX(number) if entry.levels else ca.fmin(ca.fmax(0, low), high)


class Predictor:
    """Predictions of output `which[i]` at `ends[i]`, with its totals taken from `begins[i]`."""

    def __init__(self, observer: Observer, which: Array, begins: Array, ends: Array) -> None:
        self.observer, self.which, self.begins, self.ends = observer, which, begins, ends
        self.times = np.unique(np.concatenate([[observer.start], begins, ends]))
        for name, series in observer.equations.series.items():
            with observer.problem.origin.at("series", name):
                series.check_covers(observer.start, self.times[-1])
        self.before, self.at = self.times.searchsorted(begins), self.times.searchsorted(ends)
        self.states = len(observer.equations.states)
        self._switches: Array | None = None

    def __call__(self, values: Array, scale: Array) -> tuple[Array, Array]:
        """The predictions, (rows,), and their derivatives by `values/scale`, (rows, unknowns).

        They are NaN where the model cannot be integrated.
        """
        table = self._table(values, scale)
        if self.observer.exact:
            return table[:, 0], table[:, 1:]
        slopes = []
        for step in np.diag(_STEP * scale):
            up = self._table(values + step, scale)
            # A value that is not negative may have no meaning below 0.
            if ((values >= 0) & (values < step)).any():
                slopes.append((up - table) / _STEP)
            else:
                slopes.append(_central_difference(self._table(values - step, scale), table, up))
        return table[:, 0], np.hstack(slopes)

    def _table(self, values: Array, scale: Array) -> Array:
        """Each row's prediction, followed by its derivatives if they are exact."""
        observer, rows = self.observer, np.arange(len(self.at))
        if observer.needs_simulation:
            given = dict(zip(observer.names, values.tolist(), strict=True))
            table = simulated(observer.problem, given, observer.formulas, self.begins, self.ends)
            return table[rows, self.which, None]
        first, _, outputs = observer.system
        inputs = observer.inputs.copy()
        inputs[observer.index] = values
        parameters = np.append(inputs, scale)
        start = call(first, parameters)[0].reshape(-1, observer.y.numel())
        if self._switches is None or observer.switches_move:
            self._switches = self._find_switches(inputs)
        try:
            path = self._integrate(start, parameters, self._switches)
        except IntegrationFailed:
            return np.full((len(rows), len(start)), np.nan)
        y = path[self.at]
        y[:, :, self.states :] = self._totals(path[:, :, self.states :])
        table = outputs(self.ends, y.reshape(len(rows), -1), parameters)[0]
        return table.reshape(len(rows), len(start), -1)[rows, :, self.which]

    @cached_property
    def _integrate(self) -> Integration:
        followed = siphons(standard_form(self.observer.problem))
        return Integration(self.observer.system[1], self.states, followed, self.times)

    def _find_switches(self, inputs: Array) -> Array:
        if len(self.times) == 1:
            return np.empty(0)
        over = (self.observer.equations, inputs, self.times[0], self.times[-1])
        return np.append(formula_switches(*over), pulses(*over))

    def _totals(self, steps: Array) -> Array:
        """Each row's sum of steps. A difference of running sums would lose those in a trough."""
        padded = np.concatenate([steps[1:], steps[:1]])
        sums = np.add.reduceat(padded, np.column_stack([self.before, self.at]).ravel())[::2]
        return np.where((self.before < self.at)[:, None, None], sums, 0.0)


def _central_difference(down: Array, middle: Array, up: Array) -> Array:
    """In logarithms where they are the straighter, as after a long exponential fall."""
    with np.errstate(all="ignore"):
        rise, fall = np.log(up / middle), np.log(middle / down)
        bend = np.abs((up - 2 * middle + down) / (up - down))
        exponential = np.abs((rise - fall) / (rise + fall)) < bend
        return np.where(exponential, middle * (rise + fall), up - down) / (2 * _STEP)
