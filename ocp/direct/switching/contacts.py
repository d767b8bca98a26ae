"""Where a linear control keeps a state on a limit that it reaches only through other states.

If the control first appears in the q-th derivative of the constraint, the state must arrive with
q - 1 derivatives at 0, which takes q - 1 switches. From q = 3 on the exact optimum takes infinitely
many, ever closer together (Robbins 1980). Each further pair gains a small part of what the last
one did, so pairs are added only while the tolerance asks for them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.direct.adapting.estimate import Estimate
from ocp.direct.switching.edits import with_bangs, with_junctions
from ocp.direct.transcription.assembly import Iterate
from ocp.direct.transcription.mesh import CONTINUOUS, LOOSE, LOWER, MOVING, UPPER, Mesh
from ocp.numerics.batch import Array
from ocp.numerics.curve import times_in
from ocp.optimality.activity import runs
from ocp.optimality.order import HIGHEST, orders
from ocp.optimality.sizes import Sizes
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Trajectory

_DENSE = np.linspace(0, 1, 21)[:-1]
_FIRST_BANGS = 0.03  # of a boundary arc: a guess at the length of the bangs that it lacks
_SHRINKS = 0.35  # each pair of switches over the one before, as in Robbins' problem
_MOST_OF_AN_ARC = 0.3  # that new bangs may take
_RIPPLE = 1e-2  # of the limit
_BARELY_MOVES = 1e-3  # of its size: such a constraint lies on its limit throughout
_NEAR_THE_LIMIT = 1e-3  # a maximum of the constraint that is this close may come to touch it


class Contact(NamedTuple):
    """Over the intervals `first` to `last` - 1, `control` holds a constraint of order 2 or more."""

    constraint: int
    control: int
    order: int
    brake: int  # the bound of the control that turns the state away from the limit
    first: int
    last: int


class Contacts:
    """The orders of a problem's constraints, and the edits of a mesh that they call for."""

    def __init__(
        self, form: StandardForm, along: Trajectory, sizes: Sizes, switching: Array
    ) -> None:
        self.form, self.switching = form, switching
        path = along.path(np.array([0.5]), form.numbers)
        self.orders, self.rises = orders(form, path, sizes.states, sizes.controls)
        high = (self.orders > 1) & (self.orders <= HIGHEST) & switching
        self.constraints = np.flatnonzero(high.any(axis=1) & ~form.bolza.path_equalities).tolist()

    def recognised(self, survey: Iterate, sizes: Sizes) -> Iterate:
        """The survey, binding wherever steps ripple just below a limit of high order."""
        excess = self.form.bolza.along(*survey.trajectory.path(_DENSE, self.form.numbers))[3]
        first, second = self.form.bolza.state_corners.T
        excess[:, first] = -np.abs(excess[:, first] - excess[:, second])
        highest = excess.reshape(len(survey.binding), len(_DENSE), -1).max(axis=1)
        highest /= _scales(excess, sizes)
        binding = survey.binding.copy()
        binding[:, self.constraints] = highest[:, self.constraints] > -_RIPPLE
        return replace(survey, binding=binding)

    def on(self, mesh: Mesh) -> list[Contact]:
        """The contacts among the stretches on which the mesh holds a constraint tight."""
        found = []
        for constraint in self.constraints:
            order = np.where(mesh.shapes == mesh.degree, self.orders[constraint], HIGHEST + 1)
            holder = np.where(mesh.tight[:, constraint], order.argmin(axis=1), -1)
            for first, last in runs(holder):
                i = int(holder[first])
                if i >= 0 and self.switching[i] and 1 < order[first, i] <= HIGHEST:
                    brake = LOWER if self.rises[constraint, i] else UPPER
                    found.append(Contact(constraint, i, int(order[first, i]), brake, first, last))
        return found

    def completed(self, mesh: Mesh, guess: Trajectory) -> Mesh:
        """The mesh with the fewest bangs that let each contact begin and end."""
        for k in range(len(self.on(mesh))):
            contact = self.on(mesh)[k]
            span = _FIRST_BANGS * (mesh.breaks[contact.last] - mesh.breaks[contact.first])
            mesh = self._longer_entry(mesh, guess, contact, self._lacking(mesh, contact), span)
            contact = self.on(mesh)[k]
            if self._from_a_bang(mesh, contact, contact.last, contact.last):
                lacking = int(mesh.shapes[contact.last, contact.control] != contact.brake)
                mesh = self._longer_exit(mesh, guess, contact, lacking, span)
        return self.tangent(mesh)

    def tangent(self, mesh: Mesh) -> Mesh:
        """The mesh with each contact entered along the limit. Smooth exits stay so."""
        smooth = mesh.tangent == CONTINUOUS
        tangent = mesh.tangent * ~(mesh.tight | smooth)
        tangent[1:] *= ~mesh.tight[:-1]
        tangent = np.minimum(tangent, self.form.bolza.on_states)  # touches; a corner has none
        tangent[1:][smooth[1:] & mesh.tight[:-1]] = CONTINUOUS
        for contact in self.on(mesh):
            if self._free(mesh, contact, contact.first, contact.first - 1):
                tangent[contact.first, contact.constraint] = contact.order - 1
        return replace(mesh, tangent=tangent)

    def _free(self, mesh: Mesh, contact: Contact, at: int, beside: int) -> bool:
        """Whether the break `at` is a junction with an interval `beside` that is off the limit."""
        inner = 0 < at < len(mesh.widths) and mesh.kinds[at] == MOVING
        return bool(inner and not mesh.tight[beside, contact.constraint])

    def _from_a_bang(self, mesh: Mesh, contact: Contact, at: int, beside: int) -> bool:
        """Whether that interval is at a bound. A singular arc meets the limit with no switches."""
        free = self._free(mesh, contact, at, beside)
        return free and bool(mesh.shapes[beside, contact.control] <= 0)

    def _lacking(self, mesh: Mesh, contact: Contact) -> int:
        """How many bangs to add so that enough lead up to the contact, the right one last."""
        if not self._from_a_bang(mesh, contact, contact.first, contact.first - 1):
            return 0
        shapes = mesh.shapes[: contact.first, contact.control]
        arcs = [int(shapes[first]) for first, _ in runs(shapes)]
        for count in range(contact.order + 1):
            added = _alternating(contact, count, ending=True)
            whole = arcs + added
            wanted = _alternating(contact, contact.order - 1, ending=True)
            joined = not added or added[0] != arcs[-1]
            if joined and len(whole) >= contact.order and whole[-len(wanted) :] == wanted:
                return count
        return contact.order

    def _longer_entry(
        self, mesh: Mesh, guess: Trajectory, contact: Contact, count: int, span: float
    ) -> Mesh:
        start, bangs = mesh.breaks[contact.first], _alternating(contact, count, ending=True)
        edges = start + span * self._shares(guess, contact, start + span, bangs)
        return with_bangs(mesh, contact.control, edges, bangs) if count else mesh

    def _longer_exit(
        self, mesh: Mesh, guess: Trajectory, contact: Contact, count: int, span: float
    ) -> Mesh:
        start, bangs = mesh.breaks[contact.last] - span, _alternating(contact, count, ending=False)
        edges = mesh.breaks[contact.last] + span * (self._shares(guess, contact, start, bangs) - 1)
        return with_bangs(mesh, contact.control, edges, bangs) if count else mesh

    def _shares(self, guess: Trajectory, contact: Contact, time: float, bangs: list[int]) -> Array:
        """The edges on [0, 1] of bangs that average the control which they replace."""
        numbers, i = self.form.numbers, contact.control
        level = guess.controls(np.array([time]))[0, i] - numbers.lower[i]
        duty = np.clip(level / (numbers.upper[i] - numbers.lower[i]), 0.1, 0.9)
        ends = np.cumsum([0.0, *(duty if bang == UPPER else 1 - duty for bang in bangs)])
        return np.asarray(ends / (ends[-1] or 1.0))

    def with_touches(self, mesh: Mesh, iterate: Iterate, sizes: Sizes) -> Mesh:
        """A moving break at each maximum that reaches a limit, and none where it is slack."""
        trajectory = iterate.trajectory
        t = times_in(trajectory.breaks, _DENSE).ravel()
        excess = self.form.bolza.along(*trajectory.path(_DENSE, self.form.numbers))[3]
        excess /= _scales(excess, sizes)
        for constraint in (j for j in self.constraints if self.form.bolza.on_states[j]):
            c, marked = excess[:, constraint], np.flatnonzero(mesh.tangent[:, constraint] > 0)
            bend = 2 * c[1:-1] - c[:-2] - c[2:]
            peaks = 1 + np.flatnonzero((c[1:-1] > c[:-2]) & (c[1:-1] >= c[2:]) & (bend > 0))
            tangent = mesh.tangent.copy()
            slack = np.interp(mesh.breaks[marked], t, c) < -_NEAR_THE_LIMIT
            tangent[marked[slack], constraint] = 0
            mesh = replace(mesh, tangent=tangent)
            for peak in peaks[c[peaks] > -_NEAR_THE_LIMIT / 2]:
                mesh = self._with_touch(
                    mesh, constraint, _vertex(t[peak - 1 : peak + 2], c[peak - 1 :])
                )
        return mesh

    def _with_touch(self, mesh: Mesh, constraint: int, time: float) -> Mesh:
        anchors = np.flatnonzero(mesh.kinds != LOOSE)
        k = np.searchsorted(mesh.breaks, time) - 1
        before, after = anchors[anchors <= k][-1], anchors[anchors > k][0]
        marked = [
            a for a in (before, after) if a < len(mesh.widths) and mesh.tangent[a, constraint]
        ]
        holding = (
            mesh.shapes[max(k - 1, 0) : k + 2, self.orders[constraint] <= HIGHEST] == mesh.degree
        )
        if holding.any() or any(a in (k, k + 1) for a in marked):
            return mesh
        mesh = with_junctions(mesh, np.array([time]))
        tangent = mesh.tangent.copy()
        tangent[np.searchsorted(mesh.breaks, time), constraint] = 1
        return replace(mesh, tangent=tangent)

    def with_more_switches(self, mesh: Mesh, iterate: Iterate, found: Estimate, tol: float) -> Mesh:
        """A further pair of switches at each end of a contact that still misses the tolerance."""
        old, guess = iterate.mesh, iterate.trajectory
        for k, judged in enumerate(self.on(old)):
            anchors = old.breaks[np.flatnonzero(np.diff(old.shapes[:, judged.control])) + 1]
            anchors = np.concatenate([old.breaks[:1], anchors, old.breaks[-1:]])
            start, end = old.breaks[[judged.first, judged.last]]
            most = _MOST_OF_AN_ARC * (end - start)
            entered = self._from_a_bang(old, judged, judged.first, judged.first - 1)
            if entered and found.dipoles[judged.first] > np.sqrt(tol) / 2:
                span = min(_SHRINKS * (start - anchors[anchors < start][-2:][0]), most)
                mesh = self._longer_entry(mesh, guess, self.on(mesh)[k], 2, span)
            leaving = found.gap[max(judged.last - 2, judged.first + 1) : judged.last].sum()
            if leaving > tol / 4 and self._from_a_bang(old, judged, judged.last, judged.last):
                span = min(_SHRINKS * (anchors[anchors > end][:2][-1] - end), most)
                mesh = self._longer_exit(mesh, guess, self.on(mesh)[k], 2, span)
        return mesh


def _scales(excess: Array, sizes: Sizes) -> Array:
    """By these a constraint is near its limit. With r >= 1, all of r may lie within 1% of that."""
    moved = np.ptp(excess, axis=0)
    return np.where(moved > _BARELY_MOVES * sizes.path, np.minimum(sizes.path, moved), sizes.path)


def _alternating(contact: Contact, count: int, ending: bool) -> list[int]:
    """Bangs that end an approach to the contact, or that begin the way off it.

    Just off the limit the constraint is (t - junction)^q times its q-th derivative, and negative.
    """
    other = LOWER + UPPER - contact.brake
    nearest = other if ending and contact.order % 2 else contact.brake
    bangs = [nearest if k % 2 == 0 else LOWER + UPPER - nearest for k in range(count)]
    return bangs[::-1] if ending else bangs


def _vertex(t: Array, c: Array) -> float:
    """Where the parabola through three points has its maximum."""
    slopes = np.diff(c[:3]) / np.diff(t)
    middles = (t[1:] + t[:-1]) / 2
    return float(middles[0] + np.diff(middles)[0] * slopes[0] / (slopes[0] - slopes[1]))
