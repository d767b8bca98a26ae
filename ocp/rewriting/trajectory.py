"""The numbers of a solution, in the terms of a standard form.

The *breaks* (intervals + 1,) are the mesh. Each `Curve` is a polynomial in every interval, in a
local time s in [0, 1], with coefficients of the shape (intervals, terms, components). Values at
given s are (intervals, points, components), or flattened to one row for each point.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ocp.model.numbers import Numbers
from ocp.numerics.batch import Array
from ocp.numerics.curve import Curve, chebyshev, flat, gauss, times_in


class Points(NamedTuple):
    """The arguments of the Hamiltonian, by point. `p` and `m` may be one row for all."""

    t: Array
    x: Array
    u: Array
    p: Array
    lam: Array
    m: Array

    def take(self, rows: Array) -> Points:
        """Some of the points."""
        return Points(self.t[rows], *(a[rows] if a.ndim > 1 else a for a in self[1:]))


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The multipliers of the constraints.

    That of a path constraint is a measure in time: a `density`, and `atoms` at the start and the
    end of each interval, across which the costates jump.
    """

    integrals: Array  # (integrals,)
    ends: Array  # (end constraints,)
    density: Curve  # path constraints
    atoms: Array  # (intervals, 2, path constraints)
    corners: Multipliers | None = None  # those of the slacks, if the solver used any

    @classmethod
    def without_paths(cls, integrals: Array, ends: Array, breaks: Array, paths: int) -> Multipliers:
        """The multipliers of a solution on which none of the `paths` path constraints is active."""
        count = len(breaks) - 1
        return cls(
            integrals, ends, Curve(breaks, np.zeros((count, 1, paths))), np.zeros((count, 2, paths))
        )

    def parted(self, path: int, ends: int) -> tuple[Multipliers, Multipliers]:
        """Those of the first `path` and `ends` constraints and of the integrals; and the rest."""

        def part(integrals: Array, in_time: slice, once: slice) -> Multipliers:
            density, atoms = self.density.only(in_time), self.atoms[..., in_time]
            return Multipliers(integrals, self.ends[once], density, atoms)

        rest = part(np.empty(0), slice(path, None), slice(ends, None))
        return part(self.integrals, slice(path), slice(ends)), rest

    def joined(self, rest: Multipliers) -> Multipliers:
        """The inverse of `parted`."""
        nodes = chebyshev(max(self.density.terms, rest.density.terms))
        density = np.concatenate([self.density.local(nodes), rest.density.local(nodes)], axis=2)
        return Multipliers(
            self.integrals,
            np.append(self.ends, rest.ends),
            Curve.through(self.density.breaks, nodes, density),
            np.concatenate([self.atoms, rest.atoms], axis=2),
        )

    def split(self, pieces: Array) -> Multipliers:
        """The same measures, with interval k in pieces[k] equal parts."""
        atoms, last = np.zeros((pieces.sum(), *self.atoms.shape[1:])), np.cumsum(pieces) - 1
        atoms[last - pieces + 1, 0], atoms[last, 1] = self.atoms[:, 0], self.atoms[:, 1]
        corners = self.corners and self.corners.split(pieces)
        return replace(self, density=self.density.split(pieces), atoms=atoms, corners=corners)

    def on(self, breaks: Array) -> Multipliers:
        """The same measures, on breaks that include ours."""
        own = self.density.breaks
        atoms = np.zeros((len(breaks) - 1, *self.atoms.shape[1:]))
        atoms[np.searchsorted(breaks, own[:-1]), 0] = self.atoms[:, 0]
        atoms[np.searchsorted(breaks, own[1:]) - 1, 1] = self.atoms[:, 1]
        corners = self.corners and self.corners.on(breaks)
        return replace(self, density=self.density.on(breaks), atoms=atoms, corners=corners)

    @property
    def masses(self) -> Array:
        """The measure of each interval, (intervals, path constraints)."""
        s, weights = gauss(4)
        widths = np.diff(self.density.breaks)[:, None]
        return np.asarray(weights @ self.density.local(s) * widths + self.atoms.sum(axis=1))


class Pool(NamedTuple):
    """States whose weighted total has a logarithm. The first has the weight 1."""

    members: tuple[int, ...]
    weights: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """All curves share their breaks. A simulation has no costates and no multipliers.

    `pools` were solved for in logarithms, on the breaks `mesh`; the curves need more than those.
    """

    states: Curve
    controls: Curve  # to be clipped to the bounds
    inputs: Array
    costates: Curve | None = None
    multipliers: Multipliers | None = None
    pools: tuple[Pool, ...] = ()
    mesh: Array | None = None
    advanced: Curve | None = None  # what delays add to the Hamiltonian: see `delays.ties`
    fired: tuple[tuple[str, float], ...] = ()  # the name and time of each rule that fired
    shares: Curve | None = None  # where it slides along thresholds: see `triggered.filippov`

    @property
    def breaks(self) -> Array:
        """The mesh."""
        return self.states.breaks

    @property
    def solver_breaks(self) -> Array:
        """The breaks on which it was computed."""
        return self.breaks if self.mesh is None else self.mesh

    @property
    def final(self) -> Array:
        """The state at the final time."""
        return np.asarray(self.states.coefficients[-1].sum(axis=0))

    @property
    def duals(self) -> tuple[Curve, Multipliers]:
        """The costates and the multipliers, for code that is never given a simulation."""
        assert self.costates is not None
        assert self.multipliers is not None
        return self.costates, self.multipliers

    def path(self, s: Array, numbers: Numbers) -> tuple[Array, Array, Array, Array]:
        """(t, x, u, p) at `s` in every interval, a row for each point."""
        u = np.minimum(np.maximum(flat(self.controls.local(s)), numbers.lower), numbers.upper)
        return times_in(self.breaks, s).ravel(), flat(self.states.local(s)), u, self.inputs

    def points(self, s: Array, numbers: Numbers) -> Points:
        """The Hamiltonian's arguments at `s` in every interval."""
        costates, multipliers = self.duals
        m = flat(multipliers.density.local(s))
        if len(multipliers.integrals):
            m = np.hstack([np.repeat([multipliers.integrals], len(m), axis=0), m])
        if self.advanced is not None:
            m = np.hstack([m, flat(self.advanced.local(s))])
        return Points(*self.path(s, numbers), flat(costates.local(s)), m)

    def points_at(self, t: Array, numbers: Numbers) -> Points:
        """The same, at any times."""
        costates, multipliers = self.duals
        m = [np.tile(multipliers.integrals, (len(t), 1)), multipliers.density(t)]
        m += [] if self.advanced is None else [self.advanced(t)]
        u = np.clip(self.controls(t), numbers.lower, numbers.upper)
        return Points(t, self.states(t), u, self.inputs, costates(t), np.hstack(m))

    def split(self, pieces: Array) -> Trajectory:
        """The same curves, with interval k in pieces[k] equal parts."""
        return replace(
            self,
            states=self.states.split(pieces),
            controls=self.controls.split(pieces),
            costates=self.costates and self.costates.split(pieces),
            multipliers=self.multipliers and self.multipliers.split(pieces),
            advanced=self.advanced and self.advanced.split(pieces),
        )

    def on(self, breaks: Array) -> Trajectory:
        """The same curves, on breaks that include ours."""
        return replace(
            self,
            states=self.states.on(breaks),
            controls=self.controls.on(breaks),
            costates=self.costates and self.costates.on(breaks),
            multipliers=self.multipliers and self.multipliers.on(breaks),
            advanced=self.advanced and self.advanced.on(breaks),
        )

    def quadrature(self, count: int = 10) -> tuple[Array, Array]:
        """Gauss points `s`, and the weight in time of each in every interval."""
        s, weights = gauss(count)
        return s, ((self.breaks[1:] - self.breaks[:-1])[:, None] * weights).ravel()


@dataclass(frozen=True, eq=False)
class Extremal:
    """What any method returns: the minimised objective, and its estimated relative error."""

    trajectory: Trajectory
    objective: float
    error: float
    iterations: int = 0
    approximate: bool = False  # whether it is feasible and near the tolerance, but misses that


def peaks_of(curve: Curve) -> Array:
    """The largest magnitude of each component, to a few digits."""
    return np.asarray(np.abs(curve.local(chebyshev(5))).max(axis=(0, 1)))
