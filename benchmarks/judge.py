"""A plain simulator and a plain solver for a model's tables, which use nothing of `ocp`.

The simulator is the classical Runge-Kutta method. The solver chooses 40 steps of each control by
L-BFGS-B, with penalties on the limits, from several starts. It is no match for collocation, but
what it returns is the cost of a feasible policy, and so no optimum may be worse.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import minimize

STEPS = 40
_RATE_TIMES_STEP = (
    0.6  # of the fastest rate, while optimising; the last simulation is 8 times finer
)
_PENALTIES, _ITERATIONS = (1e2, 1e4), 60
_TIGHTER = 3e-3  # of a limit, so that what a penalty leaves is still feasible
_STARTS = (0.02, 0.4, 0.7, 0.98)  # constant shares of the ranges. A random start follows these
_FUNCTIONS = {"exp": ca.exp, "cos": ca.cos, "max": ca.fmax, "min": ca.fmin, "if_": ca.if_else}


class Judge:
    """The tables must come from our own generators, as their formulas are run as Python."""

    def __init__(self, tables: dict[str, Any]) -> None:
        t, states, controls = ca.SX.sym("t"), tables["states"], tables["controls"]
        x, u = ca.SX.sym("x", len(states)), ca.SX.sym("u", len(controls))
        integrands, peaks = [], []
        totals, highest = ca.SX.sym("q", 4), ca.SX.sym("peak", 1)
        scope = {**_FUNCTIONS, **tables.get("parameters", {}), "t": t, "final": lambda e: e}
        scope |= dict(zip([*states, *controls], ca.vertsplit(ca.vertcat(x, u)), strict=True))
        scope["integral"] = lambda e: integrands.append(e) or totals[len(integrands) - 1]
        scope["peak"] = lambda e: peaks.append(e) or highest

        def value(formula: str) -> ca.SX:
            return ca.SX(eval(formula.replace("^", "**").replace("if(", "if_("), scope))

        for name, formula in tables.get("definitions", {}).items():
            scope[name] = value(formula)
        ((sense, formula),) = tables["objective"].items()
        self.sense = -1 if sense == "maximize" else 1
        objective, path, ends = self.sense * value(formula), [], []
        for formula in tables.get("constraints", {}).values():
            left, limit = formula.split(" <= ")
            excess = (value(left) - float(limit)) / (abs(float(limit)) or 1.0)
            (ends if re.search(r"(integral|final)\(", left) else path).append(excess)
        rates = ca.vertcat(*(value(tables["dynamics"][name]) for name in states), *integrands)
        y = ca.vertcat(x, totals[: len(integrands)])
        self._rates = ca.Function("rates", [t, y, u], [rates])
        self._watched = ca.Function("watched", [t, y, u], [ca.vertcat(*path, sum(peaks, ca.SX(0)))])
        self._at_end = ca.Function("at_end", [y, highest], [objective, ca.vertcat(-1, *ends)])
        self._start = np.append(list(states.values()), np.zeros(len(integrands)))
        self.lower, self.upper = np.array(list(controls.values()), dtype=float).T
        self.ends = np.resize(tables["time"]["end"], 2).astype(float)
        self._has_peak = bool(peaks)
        slopes = ca.Function("slopes", [t, y, u], [ca.diag(ca.jacobian(rates, y))])
        fastest = np.abs(slopes(0, self._start, self.upper).full()).max()
        self._fastest = max(fastest, tables.get("parameters", {}).get("beta", 0.0))

    def _run(self, count: int) -> ca.Function:
        """(y, columns of t, h, and u at three times) -> y and what is watched, by step."""
        y, row = ca.SX.sym("y", len(self._start)), ca.SX.sym("row", 2 + 3 * len(self.lower))
        t, h, (u0, u1, u2) = row[0], row[1], ca.vertsplit(row[2:], len(self.lower))
        k1 = self._rates(t + 1e-9 * h, y, u0)
        k2 = self._rates(t + h / 2, y + h / 2 * k1, u1)
        k3 = self._rates(t + h / 2, y + h / 2 * k2, u1)
        after = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + self._rates(t + (1 - 1e-9) * h, y + h * k3, u2))
        seen = ca.fmax(self._watched(t, y, u0), self._watched(t + h, after, u2))
        return ca.Function("step", [y, row], [after, seen]).mapaccum("run", count, {"base": -1})

    def simulate(
        self, times: np.ndarray, policy: Callable[[np.ndarray], Any], finer: int = 1
    ) -> tuple[float, float]:
        """The objective and the worst relative excess. The policy is smooth between `times`."""
        pieces = np.ceil(np.diff(times) * self._fastest * 16 / _RATE_TIMES_STEP).astype(int)
        pieces *= finer
        h = np.repeat(np.diff(times) / pieces, pieces)
        t = np.concatenate(
            [
                np.linspace(*ends, n, endpoint=False)
                for *ends, n in zip(times[:-1], times[1:], pieces, strict=True)
            ]
        )
        rows = np.vstack([t, h, *(policy(t + share * h) for share in (1e-6, 0.5, 1 - 1e-6))])
        y, seen = (np.array(a) for a in self._run(len(t))(self._start, rows))
        objective, ends = self._at_end(y[:, -1], seen[-1].max())
        return self.sense * float(objective), float(np.append(seen[:-1], ends.full()).max())

    def best(self, seed: int = 0) -> float | None:
        """The best objective of a feasible policy from any start; None if none is feasible."""
        merit, count = self._merit(), STEPS * len(self.lower)
        rough = np.repeat(np.random.default_rng(seed).uniform(size=(5, len(self.lower))), 8, axis=0)
        found = []
        for shares in (*(np.full(count, share) for share in _STARTS), rough.ravel()):
            z = np.append(shares, 0.5)
            size = abs(self._outcome(z)[0]) or 1.0
            for penalty in _PENALTIES:

                def both(z: np.ndarray, given: tuple = (size, penalty)) -> tuple[float, np.ndarray]:
                    value, gradient = merit(z, *given)
                    return float(value), np.nan_to_num(np.array(gradient).ravel())

                box, options = [(0, 1)] * len(z), {"maxfun": _ITERATIONS}
                z = minimize(both, z, jac=True, method="L-BFGS-B", bounds=box, options=options).x
                objective, excess = self._outcome(z)
                found += [objective] if excess <= 0 else []
                size = abs(objective) or size
        return min(found, key=lambda objective: self.sense * objective, default=None)

    def _outcome(self, z: np.ndarray) -> tuple[float, float]:
        """Of the shares of the controls' ranges, step by step, and last that of the end's."""
        u = self.lower + z[:-1].reshape(STEPS, -1) * (self.upper - self.lower)
        end = self.ends[0] + z[-1] * np.ptp(self.ends)
        return self.simulate(
            np.linspace(0, end, STEPS + 1), lambda t: u[(t / end * STEPS).astype(int)].T
        )

    def _merit(self) -> ca.Function:
        """(z, the objective's size, a penalty) -> the penalised objective and its gradient."""
        inner = int(np.ceil(self.ends.mean() / STEPS * self._fastest / _RATE_TIMES_STEP))
        z, size, penalty = (
            ca.MX.sym("z", STEPS * len(self.lower) + 1),
            ca.MX.sym("s"),
            ca.MX.sym("p"),
        )
        shares = ca.reshape(z[:-1], len(self.lower), STEPS)[:, np.repeat(np.arange(STEPS), inner)]
        u = ca.DM(self.lower) + shares * ca.DM(self.upper - self.lower)
        h = (z[-1] * np.ptp(self.ends) + self.ends[0]) / (STEPS * inner)
        steps = ca.DM(np.arange(STEPS * inner)).T
        y, seen = self._run(STEPS * inner)(
            self._start, ca.vertcat(h * steps, h + 0 * steps, u, u, u)
        )
        top = ca.mmax(seen[-1, :])
        peak = top * ca.sum2((seen[-1, :] / top) ** 60) ** (1 / 60) if self._has_peak else 0
        objective, ends = self._at_end(y[:, -1], peak)
        over = ca.vertcat(ca.vec(seen[:-1, :]), ends) + _TIGHTER
        merit = objective / size + penalty * ca.sumsqr(ca.log(1 + ca.fmax(over, 0))) / 10
        return ca.Function("merit", [z, size, penalty], [merit, ca.gradient(merit, z)])
