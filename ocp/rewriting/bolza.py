"""The standard form, a problem of Bolza: the only one that the solvers and `verify` know.

    minimise    terminal(x(T), q, p) + ∫ running(t, x, u, p) dt,     q = ∫ integrands dt
    subject to  dx/dt = f(t, x, u, p),   path(t, x, u, p) <= 0 at all times,   ends(x(T), q, p) <= 0

Any constraint may be an equality. Some of the inputs p are free. Between two phases, impulses reset
the state (see `resets`).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ocp.model.equations import Equations
from ocp.model.goals import Inequality
from ocp.model.numbers import Numbers
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, Batch, column, used


@dataclass(frozen=True, eq=False)
class Bolza:
    """The expressions. `sense` is 1 for a minimised objective and -1 for a maximised one.

    A control has one of three roles: a decision, a delayed value (`equations.delayed`), or the
    slack of a corner (`slack_controls`). Each constraint says of what `kind` it is.
    """

    equations: Equations
    sense: float
    running: ca.SX
    terminal: ca.SX
    final: ca.SX
    q: ca.SX
    integrands: ca.SX
    path_constraints: tuple[Inequality, ...]
    end_constraints: tuple[Inequality, ...]
    logarithms: tuple[int, ...] = ()  # the states that are logarithms
    singular_start: bool = False  # whether a state starts at 0 under a root
    slack_controls: ca.SX = field(default_factory=lambda: column([]))
    # For each slack s, the two sides a and b of its corner max(a, b): s >= a and s >= b.
    slack_sides: ca.SX = field(default_factory=lambda: column([]))
    segments: tuple[int, ...] = ()  # the decisions that are the part of another above a corner
    # (x, the sum of the impulses' jumps) -> x after them, where that is not simply the sum.
    landing: ca.Function | None = None
    # After a change of time: (true time) - t, as an expression in t and p. Lags are in true time.
    ahead: ca.SX = field(default_factory=lambda: ca.SX(0))

    @cached_property
    def slacks(self) -> NDArray[np.bool_]:
        """Whether each control is the slack of a corner."""
        return used(self.equations.u, self.slack_controls)

    @cached_property
    def unit_sized(self) -> NDArray[np.bool_]:
        """Whether each state's error is measured absolutely, as it is for a logarithm."""
        return np.isin(np.arange(len(self.equations.states)), self.logarithms)

    @property
    def constraints(self) -> tuple[Inequality, ...]:
        """The path constraints, and then the end constraints."""
        return (*self.path_constraints, *self.end_constraints)

    @property
    def stated_constraints(self) -> tuple[Inequality, ...]:
        """Those that the model states, as against those that rewrites add."""
        return tuple(c for c in self.constraints if not c.auxiliary)

    @cached_property
    def path_equalities(self) -> NDArray[np.bool_]:
        """Whether each path constraint is an equality."""
        return np.array([c.equality for c in self.path_constraints], dtype=bool)

    @cached_property
    def end_equalities(self) -> NDArray[np.bool_]:
        """Whether each end constraint is an equality."""
        return np.array([c.equality for c in self.end_constraints], dtype=bool)

    def end_misses(self, excess: Array) -> Array:
        """The end constraints' excesses, with that of an equality counted on either side."""
        return np.where(self.end_equalities, np.abs(excess), excess)

    @cached_property
    def path(self) -> ca.SX:
        """The path constraints as expressions c, their *excesses*, that must be <= 0."""
        return column(c.excess for c in self.path_constraints)

    @cached_property
    def ends(self) -> ca.SX:
        """The end constraints' excesses."""
        return column(c.excess for c in self.end_constraints)

    @cached_property
    def path_controls(self) -> NDArray[np.bool_]:
        """(constraints, controls): whether the path constraint contains the control."""
        found = np.zeros((len(self.path_constraints), len(self.equations.controls)), dtype=bool)
        if found.size:
            found[ca.jacobian_sparsity(self.path, self.equations.u).get_triplet()] = True
        return found

    @cached_property
    def on_states(self) -> NDArray[np.bool_]:
        """Whether each path constraint is a pure state constraint, which contains no control."""
        return np.asarray(~self.path_controls.any(axis=1))

    @cached_property
    def corner_pairs(self) -> NDArray[np.int64]:
        """(slacks, 2): the path constraints that hold each slack above its sides."""
        own = [
            i for i, constraint in enumerate(self.path_constraints) if constraint.kind == "corner"
        ]
        return np.array(own, dtype=np.int64).reshape(-1, 2)

    @cached_property
    def state_corners(self) -> NDArray[np.int64]:
        """Those pairs whose sides have no control.

        Staying on such a corner is a state constraint: the difference of the sides is 0. The first
        of the pair stands for it.
        """
        pairs = self.corner_pairs
        return np.asarray(pairs[(self.path_controls[pairs].sum(axis=2) == 1).all(axis=1)])

    @cached_property
    def control_corners(self) -> NDArray[np.int64]:
        """The other pairs. Staying on such a corner fixes a control, as a bound does."""
        return np.asarray(self.corner_pairs[~np.isin(self.corner_pairs[:, 0], self.state_corners)])

    @cached_property
    def supplies(self) -> Array:
        """Whether each path constraint is a stated limit on controls and states together."""
        stated = [not c.auxiliary and not c.equality for c in self.path_constraints]
        return np.asarray(
            used(self.path, self.equations.x) & ~self.on_states & np.array(stated, bool)
        )

    @cached_property
    def holds_states(self) -> NDArray[np.bool_]:
        """Whether each path constraint, where it binds, fixes the states and not a control."""
        return self.on_states | np.isin(np.arange(len(self.on_states)), self.state_corners[:, 0])

    @cached_property
    def along(self) -> Batch:
        """(t, x, u, p) -> dx/dt, the running cost, the integrands, the path constraints."""
        return self.equations.batch(self.equations.f, self.running, self.integrands, self.path)

    @cached_property
    def at_end(self) -> Batch:
        """(x(T), q, p, nu) -> terminal, ends, and d(terminal + nu·ends) by x(T), by q and by p."""
        nu = ca.SX.sym("nu", len(self.end_constraints))
        total = self.terminal + ca.dot(nu, self.ends)
        by = [self.final, self.q, self.equations.p]
        gradients = [ca.gradient(total, symbols) for symbols in by]
        return Batch("at_end", [*by, nu], [self.terminal, self.ends, *gradients])


@dataclass(frozen=True, eq=False)
class StandardForm:
    """What a solver takes: the expressions, their numbers, and what the model offers as a guess.

    `source` is the problem that the user wrote. Rewrites and results read it, and no solver does.
    """

    bolza: Bolza
    numbers: Numbers
    source: Problem
    # For some states and controls, a guess in t and p.
    guessed_curves: Mapping[str, ca.SX] = field(default_factory=dict)
    guessed_inputs: frozenset[str] = frozenset()  # the free inputs whose first value the user chose

    @property
    def equations(self) -> Equations:
        """The dynamics."""
        return self.bolza.equations
