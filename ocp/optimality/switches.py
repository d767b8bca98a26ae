"""The derivative of the objective by the time τ of a free switch: dJ/dτ = H(τ-) - H(τ+).

Where events coincide, J is not differentiable, because each way of separating them opens a
different phase. So directional derivatives are taken, by integrating H across the moved events.

Events are switches, impulses and the ends of the horizon. `times` is (events,), and `speeds`
(events, inputs) holds their derivatives by the inputs. A *cluster* lists events that coincide.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import casadi as ca
import numpy as np

from ocp.model.events.switching import impulse_times, without_free_times
from ocp.numerics.batch import Array, Batch, merged
from ocp.numerics.cache import built_once
from ocp.optimality.conditions import atom_slopes, best_controls
from ocp.optimality.hamiltonian import Hamiltonian, hamiltonian_of
from ocp.optimality.sizes import Sizes
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import delayed_values, ties_of
from ocp.rewriting.timing.events import gaps_of
from ocp.rewriting.timing.order import fixed_times
from ocp.rewriting.trajectory import Points, Trajectory

_TOGETHER = 1e-6  # of the horizon: events so near each other coincide
_STEP = 1e-7  # of the horizon, by which they are moved
_BESIDE = 1e-10  # of the horizon: how far from them the curves are read


class Switches:
    """The free events of a trajectory."""

    def __init__(self, form: StandardForm, trajectory: Trajectory, sizes: Sizes) -> None:
        self.form, self.trajectory, self.sizes = form, trajectory, sizes
        gaps, inputs = gaps_of(form.bolza), trajectory.inputs
        self.start, self.end = trajectory.breaks[[0, -1]]
        self.span = self.end - self.start
        near = _TOGETHER * self.span
        events = gaps.events(inputs, self.start - near, self.end + near)
        still = without_free_times(form.equations)
        fixed = fixed_times(form, inputs, self.end + near)
        edges = [self.start] + [self.end] * ("end" not in gaps.kinds)
        resets = impulse_times(still, inputs)
        self.times = np.concatenate([events.times, fixed, edges, resets])
        self.speeds = np.zeros((len(self.times), len(inputs)))
        self.speeds[: len(events.times)] = events.speeds
        others = np.repeat(["switch", "edge", "impulse"], [len(fixed), len(edges), len(resets)])
        self.kinds = np.append(gaps.kinds[events.gaps], others)
        rising = np.argsort(self.times)
        self._knots = clusters = np.split(
            rising, np.flatnonzero(np.diff(self.times[rising]) > near) + 1
        )
        self.clusters = [cluster for cluster in clusters if self.speeds[cluster].any()]
        self.inputs = gaps.inputs

    def directions(self) -> Iterator[Array]:
        """Each free time alone, and those of coinciding events together; each both ways."""
        found = list(np.eye(self.speeds.shape[1])[self.inputs])
        for cluster in self.clusters:
            speeds = self.speeds[cluster][self.speeds[cluster].any(axis=1)]
            if speeds.any(axis=0).sum() > 1:
                together = np.linalg.lstsq(speeds, np.ones(len(speeds)))[0] * speeds.any(axis=0)
                found.append(together)
        return (sign * direction for direction in found for sign in (1, -1))

    def slope(self, direction: Array) -> float:
        """The events' part of the directional derivative, to be added to `input_gradient`'s.

        It is infinite where an impulse would pass another, or an end of the horizon: the objective
        jumps there, so no derivative tells which side is better.
        """
        at_events = sum(self._cluster_derivative(cluster, direction) for cluster in self.clusters)
        # With delays H is not constant along a solution, even where no formula holds t.
        return at_events + (0.0 if self.form.equations.delays else self._between(direction))

    def _between(self, direction: Array) -> float:
        """A correction from the stretching of the phases, which is 0 on an exact solution.

        The time of a smooth peak is accurate only to √tol, and H has a small spurious jump there.
        This term replaces the values of H at the events by its means over the phases.
        """
        h, trajectory, numbers = hamiltonian_of(self.form.bolza), self.trajectory, self.form.numbers
        s, weights = trajectory.quadrature()
        points, breaks = trajectory.points(s, numbers), trajectory.breaks
        value, by_t = (found[:, 0] for found in _with_time_derivative(h)(*points))
        atoms = atom_slopes(self.form, trajectory, trajectory.duals[1].atoms)[3].ravel()
        edges, total = np.repeat(breaks, 2)[1:-1], 0.0
        for before, after in pairwise(self._knots):
            first, last = self.times[before].max(), self.times[after].min()
            v = np.array(
                [(self.speeds[before] @ direction).max(), (self.speeds[after] @ direction).min()]
            )
            if not v.any():
                continue
            here, near = (points.t > first) & (points.t < last), _TOGETHER * self.span
            stretch, within = (
                (v[1] - v[0]) / (last - first),
                (edges > first + near) & (edges < last - near),
            )
            total += (
                weights[here]
                @ (value * stretch + by_t * np.interp(points.t, [first, last], v))[here]
            )
            total += atoms[within] @ np.interp(edges[within], [first, last], v)
            ends = self._at(np.array([first, last]) + _BESIDE * self.span * np.array([1, -1]))
            total -= np.diff(v * h.value(*ends)[0][:, 0])[0]
        return float(total)

    def _cluster_derivative(self, cluster: Array, direction: Array) -> float:
        speeds, kinds = self.speeds[cluster] @ direction, self.kinds[cluster]
        if not speeds.any():
            return 0.0
        # The states and the costates jump with an impulse. Atoms may follow any of the events.
        carriers = speeds[kinds == "impulse"]
        if len(carriers) and not np.allclose(carriers, carriers[0]):
            return np.inf
        if len(carriers):
            carrier = self.times[cluster][kinds == "impulse"][0]
            for edge in np.flatnonzero(np.isin(kinds, ("edge", "end"))):
                if (self.times[cluster[edge]] - carrier) * (speeds[edge] - carriers[0]) < 0:
                    return np.inf
        carriers = carriers if len(carriers) else speeds
        return max(self._carried(cluster, direction, speed) for speed in merged(carriers))

    def _carried(self, cluster: Array, direction: Array, carrier: float) -> float:
        """The derivative, if the jumps of the states and costates move at the speed `carrier`."""
        trajectory, times, speeds = (
            self.trajectory,
            self.times[cluster],
            self.speeds[cluster] @ direction,
        )
        shift = max(_STEP * self.span, 3 * np.ptp(times))
        step, end_speed = shift / np.abs(speeds).max(), speeds[self.kinds[cluster] == "end"].sum()
        sides = self._at(
            np.array([times.min(), times.max()]) + _BESIDE * self.span * np.array([-1, 1])
        )
        separating = not np.allclose(speeds, speeds[0])

        def integral(step: float) -> float:
            first = max(times.min() - 3 * shift, self.start)
            last = min(times.max() + 3 * shift, self.end + step * end_speed)
            carried = times[speeds == carrier][0] + step * carrier
            cuts = merged(np.clip([first, last, *(times + step * speeds)], first, last))
            t = (cuts[1:] + cuts[:-1]) / 2
            points = sides.take((t > carried).astype(int))
            u = self._with_held(t, points.u)
            points = points._replace(t=t, u=u, p=trajectory.inputs + step * direction)
            if (
                separating and not self.form.equations.delays
            ):  # the phase that opens has controls of its own
                points = points._replace(u=best_controls(self.form, points, self.sizes, False)[0])
            return float(np.diff(cuts) @ hamiltonian_of(self.form.bolza).value(*points)[0][:, 0])

        derivative = (integral(2 * step) - integral(step)) / step
        by_t = atom_slopes(self.form, trajectory, trajectory.duals[1].atoms)[3][..., 0]
        edges = np.column_stack([trajectory.breaks[:-1], trajectory.breaks[1:]])
        derivative += carrier * by_t[np.abs(edges - times.mean()) <= _TOGETHER * self.span].sum()
        if end_speed:  # which `input_gradient` has counted
            last = trajectory.points(np.ones(1), self.form.numbers).take(np.array([-1]))
            derivative -= end_speed * (
                hamiltonian_of(self.form.bolza).value(*last)[0][0, 0] + by_t[-1, 1]
            )
        return float(derivative)

    def _with_held(self, t: Array, u: Array) -> Array:
        """The controls `u`, but with those that keep to periods as they are at `t`."""
        form, ties = self.form, ties_of(self.form)
        u = np.where(form.numbers.held, self._controls(t), u)
        held = np.append(np.zeros(len(form.equations.states), bool), form.numbers.held)
        delayed = delayed_values(form, self.trajectory, t)
        u[:, ties.columns] = np.where(held[ties.sources], delayed, u[:, ties.columns])
        return u

    def _controls(self, t: Array) -> Array:
        numbers, t = self.form.numbers, t.clip(self.start, self.end)
        return np.clip(self.trajectory.controls(t), numbers.lower, numbers.upper)

    def _at(self, t: Array) -> Points:
        """H's arguments at these times. Advanced terms are 0: delayed events account for them."""
        trajectory, t = self.trajectory, t.clip(self.start, self.end)
        costates, multipliers = trajectory.duals
        m = np.hstack([np.tile(multipliers.integrals, (len(t), 1)), multipliers.density(t)])
        m = np.pad(m, ((0, 0), (0, hamiltonian_of(self.form.bolza).m.numel() - m.shape[1])))
        return Points(t, trajectory.states(t), self._controls(t), trajectory.inputs, costates(t), m)


@built_once
def _with_time_derivative(h: Hamiltonian) -> Batch:
    """Points -> H, and its partial derivative by t."""
    return h.batch(h.h, ca.gradient(h.h, h.equations.t))
