"""The model as a fit sees it: with its controls off, and with the observed formulas on it.

The states y, with the totals among them, are integrated together with their forward sensitivities
S = dy/dθ, which obey S' = (∂f/∂y) S + ∂f/∂θ. A delayed state y(t - τ) has the sensitivity
S(t - τ) - y'(t - τ) dτ/dθ, which gives the derivative by a lag.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.fitting.integration.stepping import System
from ocp.formulas.formula import Formula, FormulaError
from ocp.model.equations import Equations
from ocp.model.origin import Origin
from ocp.model.problem import Problem
from ocp.numerics.batch import Batch, column, used
from ocp.numerics.cache import built_once
from ocp.rewriting.siphons import siphons
from ocp.rewriting.standard import standard_form
from ocp.solution.triggered.marching import has_events


@dataclass(frozen=True, eq=False)
class Graphs:
    """The functions of one integration. Their parameters p are the inputs, and a scale for each θ.

    With sensitivities, each result is followed by its derivatives by θ/scale, and so is y.
    """

    system: System
    first: Batch  # p -> y at the start
    rates: Batch  # (t, y, lagged, p) -> dy/dt
    outputs: Batch  # (t, y, lagged, p) -> the observed formulas
    jump: Batch  # (y, 1 for each impulse that happens and else 0, p) -> the change of y


class Observer:
    """`integral(...)` in a formula is a total over a reporting interval.

    The unknowns θ, by their `names`, must be among the problem's inputs. The observations reach to
    the time `last`, which may lie past the problem's end.

    Attributes:
        needs_simulation: Whether only `simulate` can run the model.
    """

    def __init__(
        self, problem: Problem, names: Sequence[str], formulas: Mapping[str, Formula], last: float
    ) -> None:
        self.problem, self.names, self.formulas = problem, names, list(formulas.values())
        if problem.impulses and last > problem.numbers.end:  # periodic ones go on
            problem = problem.with_values(end=last)
        # A graph of its own, because it notes the switches of the observed formulas as well.
        self.equations = e = Equations(problem.tables, problem.origin)
        self.numbers, self.start = problem.numbers, problem.numbers.start
        self.index = [e.inputs.index(name) for name in names]
        self.theta = e.p[self.index]
        if used(e.start, self.theta).any():
            raise ModelError(
                "The model's start depends on a name to estimate, but it anchors the data's "
                "times. Fix the start, and estimate the initial values instead."
            )
        totals, integrands, outputs = _read_outputs(e, formulas)
        self.y = column([e.x, *totals])
        self.first = column([e.initial, ca.SX.zeros(len(totals))])

        # Each delayed state is looked up at each distinct lag.
        of_states = [delay for delay in e.delays if delay.name in e.states]
        self.lags = column({str(delay.lag): delay.lag for delay in of_states}.values())
        self.sources = sorted({e.states.index(delay.name) for delay in of_states})
        self.earlier = ca.SX.sym("earlier", len(self.sources), self.lags.numel())
        self._controls = column(self._control_values(problem))
        self.rates = self.uncontrolled(column([e.f, *integrands]))
        self.outputs = self.uncontrolled(column(outputs))
        self.reads_states = bool(used(self.outputs, e.x).any())
        self.reads_delayed_states = bool(used(self.outputs, ca.vec(self.earlier)).any())

        # The graph holds each occurrence of an impulse, so it cannot follow a change in how many.
        self.needs_simulation = bool(e.impulses) and not e.pinned.keys().isdisjoint(names)
        self.needs_simulation |= has_events(standard_form(problem))  # rules, and sliding
        # The sensitivities would need the time at which a state crosses a threshold.
        self._thresholds = used(self.uncontrolled(column(e.jumps)), self.state_symbols).any()

    @property
    def exact(self) -> bool:
        """Whether the sensitivity equations hold."""
        return not (self.needs_simulation or self._thresholds)

    @property
    def state_symbols(self) -> ca.SX:
        """The states, the totals and the delayed states."""
        return column([self.y, ca.vec(self.earlier)])

    def uncontrolled(self, expression: ca.SX) -> ca.SX:
        """With the controls off or held, and the delayed values in terms of `earlier`."""
        return ca.substitute(expression, self.equations.u, self._controls)

    def _control_values(self, problem: Problem) -> Iterator[ca.SX]:
        """An estimate may move a control's bounds, or the value that it is held at."""
        e, off = self.equations, {}
        for (name, entry), number in zip(problem.controls.items(), self.numbers.off, strict=False):
            low, high = map(e.bound, entry.bounds)
            off[name] = ca.SX(number) if entry.levels else ca.fmin(ca.fmax(0, low), high)
        yield from off.values()
        lags = [str(lag) for lag in self.lags.nonzeros()]
        for name, lag, history in e.delays:
            if name in off:
                value = off[name]
            else:
                value = self.earlier[self.sources.index(e.states.index(name)), lags.index(str(lag))]
            if history is not None:
                before = ca.substitute(history, e.t, e.t - lag)
                value = ca.if_else(e.t - lag < e.start, before, value)
            yield value

    def uses(self, name: str) -> bool:
        """Whether an input appears in the dynamics, the initial state or the observed formulas."""
        e = self.equations
        events = [*(one.time for one in e.impulses), *(one.jump for one in e.impulses)]
        events += [part for rule in e.rules for part in (rule.condition, rule.jump)]
        parts = column([self.rates, self.outputs, self.first, *events])
        return bool(used(parts, e.p[e.inputs.index(name)]).any())

    @built_once
    def graphs(self, sensitivities: bool) -> Graphs:
        """The functions of the states alone, or of their sensitivities as well."""
        e, size, sources = self.equations, self.y.numel(), len(self.sources)
        layers = 1 + len(self.index) * sensitivities
        scale, sensitivity = ca.SX.sym("scale", len(self.index)), ca.SX.sym("S", size, layers - 1)
        lagged, seeds = [], [sensitivity]
        for lag, values in zip(self.lags.nonzeros(), ca.horzsplit(self.earlier), strict=False):
            earlier = ca.SX.sym("earlier_S", sources, layers - 1)
            slopes = ca.SX.sym("slopes", sources * layers)
            lagged += [values, ca.vec(earlier), slopes]
            if sensitivities:
                seeds.append(earlier - slopes[:sources] @ (ca.gradient(lag, self.theta) * scale).T)

        def extended(value: ca.SX) -> ca.SX:
            if not sensitivities:
                return ca.densify(value)
            by = column([self.state_symbols, self.theta])
            slopes = ca.jtimes(value, by, ca.vertcat(*seeds, ca.diag(scale)))
            # The root of a state that is 0 has an infinite slope, which times S = 0 is 0.
            slopes = ca.if_else(ca.eq(slopes, slopes), slopes, 0)
            return ca.densify(ca.vec(ca.horzcat(value, slopes)))

        y, p = column([self.y, ca.vec(sensitivity)]), column([e.p, scale])
        arguments, rates = [e.t, y, column(lagged), p], extended(self.rates)
        happens, jump = ca.SX.sym("happens", len(e.impulses)), ca.SX.zeros(size)
        for flag, impulse in zip(happens.nonzeros(), e.impulses, strict=True):
            change = ca.substitute(impulse.jump, e.t, impulse.time)
            jump[: len(e.states)] += ca.if_else(flag, change, 0)
        first = ca.substitute(extended(self.first), sensitivity, ca.SX.zeros(sensitivity.shape))
        system = System(
            rates=ca.Function("rates", arguments, [rates]),
            layers=layers,
            lags=ca.Function("lags", [p], [ca.densify(self.lags)]),
            delayed=np.add.outer(size * np.arange(layers), self.sources)
            .astype(int)
            .ravel()
            .tolist(),
            siphons=siphons(standard_form(self.problem)),
        )
        return Graphs(
            system,
            Batch("first", [p], [first]),
            Batch("rates", arguments, [rates]),
            Batch("outputs", arguments, [extended(self.outputs)]),
            Batch("jump", [y, happens, p], [extended(jump)]),
        )


def _read_outputs(
    equations: Equations, formulas: Mapping[str, Formula]
) -> tuple[list[ca.SX], list[ca.SX], list[ca.SX]]:
    """A symbol for each total, the rate of each, and the formulas in terms of those symbols."""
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
                    "initial, final, peak and at have no value for a row. Use the model's names, "
                    "and integral(...) for a total over each reporting interval."
                )
            outputs.append(
                equations.expression(formula, {**equations.operations, "integral": total})
            )
    return totals, integrands, outputs
