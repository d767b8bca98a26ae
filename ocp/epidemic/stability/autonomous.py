"""The model with constant controls and frozen time, whose zeros are the equilibria.

Counters are left out. Where a total such as S + I + R is conserved, the equation of one of its
states is redundant, and gives way to "the total is what it was at the start".
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.epidemic.chain_rule import control_law
from ocp.errors import ModelError
from ocp.model.infection.compartments import counters, held_controls, infection_of
from ocp.model.infection.disease_free import LongRun, disease_free
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, Batch
from ocp.numerics.inner_slopes import from_inside
from ocp.numerics.ode import IntegrationFailed
from ocp.numerics.sampling import just_below, log_uniform

STABLE, UNSTABLE, MARGINAL = "stable", "unstable", "marginal"
_ZERO = 1e-11  # an eigenvalue this small beside the largest counts as 0


class Autonomous:
    """dy/dt = f(y, q), where y holds the states `live` and q is the value of `varied`, if any.

    `infected` are positions in y. `scale` is each state's typical size. `varied` is an input or a
    held control. `invariants` (totals, live) are the conserved totals, with 1 in the columns
    `pivots`.
    """

    def __init__(self, problem: Problem, varied: str | None = None) -> None:
        e, infection = problem.equations, infection_of(problem)
        self.problem, self.q = problem, ca.SX.sym("q")
        p, u, self.value = ca.SX(problem.numbers.inputs), control_law(problem), 0.0
        if varied in e.controls:
            self.value = float(held_controls(problem)[e.controls.index(varied)])
            u[e.controls.index(varied)] = self.q
        elif varied is not None:
            self.value = float(problem.numbers.inputs[e.inputs.index(varied)])
            p[e.inputs.index(varied)] = self.q
        f = ca.substitute(ca.substitute(infection.f, e.u, u), e.p, p)
        self.counters = [i for i in counters(f, e.x) if i not in infection.infected]
        self.live = [i for i in range(len(e.states)) if i not in self.counters]
        self.names = [e.states[i] for i in self.live]
        self.infected = [self.live.index(i) for i in infection.infected]
        self._all, self.y, self.f = f, e.x[self.live, 0], f[self.live, 0]
        slopes = from_inside(ca.jacobian(self.f, ca.vertcat(self.y, self.q)), self.y)
        self._rates = Batch("rates", [self.y, self.q], [self.f, slopes.T])
        initial = ca.substitute(e.initial, e.p, p)[self.live, 0]
        self._initial = Batch("initial", [self.q], [initial, ca.jacobian(initial, self.q)])

        self.disease_free: Array | None = None  # the disease-free state that R0 would use, in full
        with suppress(ModelError):
            self.disease_free = disease_free(
                problem, held_controls(problem), problem.numbers.inputs
            ).state
        known = [
            problem.numbers.initial,
            *([] if self.disease_free is None else [self.disease_free]),
        ]
        sizes = np.abs(known)[:, self.live].max(axis=0)
        self.scale = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        self.trajectory = self.follow(problem.numbers.initial)
        seen = np.abs(self.trajectory[:, self.live]).max(axis=0)
        if seen.max() < 1e9 * self.scale.max():
            sizes = np.maximum(sizes, np.where(seen > 1e-12 * self.scale, seen, 0.0))
        self.scale = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        self.invariants, self.pivots = self._conserved()
        self.shift = np.zeros(len(self.pivots))  # of the totals from those of the initial state

    def rates(self, y: Array, q: Array | float | None = None) -> tuple[Array, Array]:
        """At each row of y: f (points, live), and its slopes by (y, q) (points, live, live + 1)."""
        values = np.broadcast_to(self.value if q is None else q, len(y))
        f, slopes = self._rates(y, values[:, None])
        return f, slopes.reshape(len(y), len(self.live), len(self.live) + 1)

    def balance(self, y: Array, q: float | None = None) -> tuple[Array, Array]:
        """As `rates`, with the conserved totals in the rows `pivots`."""
        g, slopes = self.rates(y, q)
        if self.pivots:
            (initial,), (by_q,) = self._initial([self.value if q is None else q])
            g[:, self.pivots] = (initial - y) @ self.invariants.T + self.shift
            slopes[:, self.pivots] = np.column_stack([-self.invariants, self.invariants @ by_q])
        return g, slopes

    def eigenvalues(self, y: Array, q: float | None = None) -> Array:
        """Of the motion that keeps the totals, the rightmost first; none if f has no slope."""
        jacobian = self.rates(y[None], q)[1][0, :, :-1]
        if not np.isfinite(jacobian).all():
            return np.empty(0, dtype=complex)
        rest = np.delete(np.arange(len(y)), self.pivots)
        reduced = (jacobian - jacobian[:, self.pivots] @ self.invariants)[np.ix_(rest, rest)]
        values = np.linalg.eigvals(reduced).astype(complex)
        # The terms of the rates set the rounding, even where they cancel in every eigenvalue.
        small = _ZERO * max(np.abs(values).max(initial=0.0), np.abs(np.diag(jacobian)).max())
        values.real[np.abs(values.real) <= small] = 0.0
        values.imag[np.abs(values.imag) <= small] = 0.0
        return np.asarray(np.sort(values)[::-1])

    def change(self, y: Array) -> Array:
        """f alone, at each row of y."""
        return self._plain(y, [self.value])[0]

    def counting(self, y: Array) -> Array:
        """The rates of the counters at one point."""
        return np.asarray(self._plain([y], [self.value])[1][0])

    @cached_property
    def _plain(self) -> Batch:
        return Batch("change", [self.y, self.q], [self.f, self._all[self.counters, 0]])

    @cached_property
    def _after(self) -> LongRun:
        x = self.problem.equations.x
        active = ca.SX.sym("active", x.numel())
        return LongRun(x, ca.vertcat(self.q, active), active * self._all)

    def follow(self, x: Array, still: Sequence[int] = ()) -> Array:
        """(times, all states): the solution from x at ever longer times, while it can be had.

        The states `still` stay as they are, so that rounding cannot start an outbreak.
        """
        trajectory, size = [x], float(self.scale.max())
        active = ~np.isin(np.arange(len(x)), still)
        diagonal = np.abs(np.diag(self.rates(x[None, self.live])[1][0]))
        fastest = diagonal[np.isfinite(diagonal)].max(initial=0.0) or 1.0
        with suppress(IntegrationFailed):
            for stage in range(26):
                x = self._after(x, [self.value, *active], size, 3**stage / fastest)
                trajectory.append(x)
                y, change = x[self.live], np.abs(x - trajectory[-2])[self.live]
                resting = stage > 8 and (change <= 1e-9 * np.abs(y) + 1e-14 * size).all()
                if resting or np.abs(y).max() > 1e10 * size:
                    break
        return np.array(trajectory)

    def generic_points(self, count: int) -> tuple[Array, Array]:
        """Values of y and q in general position, at which to test an identity."""
        rng = np.random.default_rng(0)
        y = self.scale * log_uniform(rng, -2, 1, (count, len(self.live)))
        return y, just_below(rng, self.value, 0.8, count, for_zero=0.1)

    def reachable(self, y: Array) -> bool:
        """False if the states are fractions that keep the sum 1, and y has another sum."""
        return abs(y.sum() - 1) < 1e-6 or not self._fractions

    @cached_property
    def _fractions(self) -> bool:
        y, q = self.generic_points(8)
        f = self.rates(y / y.sum(axis=1, keepdims=True), q)[0]
        conserved = (np.abs(f.sum(axis=1)) <= 1e-12 * np.abs(f).sum(axis=1)).all()
        return bool(conserved and abs(self.problem.numbers.initial[self.live].sum() - 1) < 1e-9)

    def _conserved(self) -> tuple[Array, list[int]]:
        size = len(self.live)
        y, q = self.generic_points(3 * size + 40)
        f = self.rates(y, q)[0] / (y / self.scale).max(axis=1, keepdims=True)
        f = f[np.isfinite(f).all(axis=1) & f.any(axis=1)]
        if len(f) < size:
            return np.empty((0, size)), []
        # Where births and deaths all but cancel, scaling the rates up would magnify their rounding.
        pace = np.abs(f / self.scale).max(axis=1, keepdims=True)
        f /= np.maximum(pace, np.quantile(pace, 0.9))
        norms = np.where(f.any(axis=0), np.linalg.norm(f, axis=0), 1.0)
        _, strengths, directions = np.linalg.svd(f / norms, full_matrices=False)
        laws, pivots = directions[strengths < 1e-12 * strengths[0]], []
        # The equations of the infected are kept, as the searches divide them by the infected.
        preference = np.where(np.isin(np.arange(size), self.infected), 1e-4, 1.0)
        for k in range(len(laws)):
            pivots.append(j := int(np.argmax(np.abs(laws[k]) * preference)))
            row = laws[k] / laws[k, j]
            laws = laws - np.outer(laws[:, j], row)
            laws[k] = row
        laws = np.where(np.abs(laws) < 1e-9, 0.0, laws) / norms * norms[pivots, None]
        return np.where(np.abs(np.abs(laws) - 1) < 1e-8, np.sign(laws), laws), pivots


def stability(eigenvalues: Array) -> str:
    """What the linearisation says. It cannot decide a marginal case."""
    if len(eigenvalues) == 0 or eigenvalues[0].real == 0:
        return MARGINAL
    return STABLE if eigenvalues[0].real < 0 else UNSTABLE


def system_notes(system: Autonomous) -> list[str]:
    """Which totals are held, and which counters are left out."""
    notes, initial = [], system.problem.numbers.initial[system.live]
    for law, total in zip(
        system.invariants, system.invariants @ initial + system.shift, strict=True
    ):
        terms = [
            n if c == 1 else f"{c:.6g} {n}" for c, n in zip(law, system.names, strict=True) if c
        ]
        notes.append(
            f"{' + '.join(terms)} is conserved, and is held at {total:.6g}. "
            "Its zero eigenvalue is left out."
        )
    if system.counters:
        names = ", ".join(system.problem.equations.states[i] for i in system.counters)
        notes.append(f"Counters act on no rate, and need not be at rest: {names}.")
    return notes
