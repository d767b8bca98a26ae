"""The backward pass: the costates, and the first and second variations of the objective.

The costates follow the adjoint equations by the Runge-Kutta formula that is adjoint to that of the
states (Hager 2000), so dH/du is the exact gradient of the forward pass. The second variation is

    d²L = Σ over the steps of  V' (the Hessian of the step's Hamiltonian) V,      V = dv/dz

where a step's variables are v = (x, u at its start, u at its end, 3 delayed values, w). It leaves
out what moving events add through interpolated controls and delayed values.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ocp.indirect.newton.forward import PARABOLA, POINTS, Pass
from ocp.indirect.newton.functions import ADVANCE, MIDDLE, POINT_OF_STAGE, WEIGHTS, functions_of
from ocp.numerics.batch import Array, call
from ocp.rewriting.delays.ties import ties_of

_BLOCK = 48  # steps. Those of a block depend only on the decisions so far, which saves most work


def _finite(derivatives: Array) -> Array:
    """With 0 for one that is unbounded at a point, as the second of u^1.5 is at 0."""
    finite = np.isfinite(derivatives)
    return derivatives if finite.all() else np.where(finite, derivatives, 0.0)


class Prices(NamedTuple):
    """A derivative of the Lagrangian by each constraint."""

    path: Array  # (steps, path constraints)
    ends: Array


class Adjoint(NamedTuple):
    """The derivatives of the Lagrangian, along the pass."""

    prices: Prices
    final: Array  # by the final state, the integrals and the free inputs, through the end alone
    direct: Array  # (steps, v): by a step's variables, through its own costs
    total: Array  # (steps, v): and through all that follows. For x, these are the costates
    outputs: Array  # (steps, 2, rates): by what a step adds at its middle and at its end


class Linearised:
    """The equations of variation along a pass."""

    def __init__(self, swept: Pass) -> None:
        self.swept, self.functions = swept, (f := functions_of(swept.grid.form.bolza))
        n, m, steps, count = f.states, f.controls, swept.steps, len(swept.x)
        self.size = n + 2 * m + 3 * f.delays + len(f.acting)
        self.controls = slice(n, n + 2 * m)
        self.delayed = slice(n + 2 * m, self.size - len(f.acting))
        self.free = slice(self.delayed.stop, self.size)
        self._points = (
            steps.times[:, POINT_OF_STAGE].T.ravel(),
            swept.x[:, :4].swapaxes(0, 1).reshape(4 * count, n),
            swept.u[:, POINT_OF_STAGE].swapaxes(0, 1).reshape(4 * count, -1),
            swept.p,
        )
        rates, jacobians = (_finite(a) for a in f.rate_jacobians(*self._points))
        rates = rates.reshape(4, count, -1)
        self._jacobians = jacobians.reshape(*rates.shape, -1)
        self._widening = np.diff(steps.speeds[:, f.acting], axis=0)
        speeds = steps.speeds[:-1, None, f.acting] + POINTS[:, None] * self._widening[:, None]
        self._speeds = speeds

        # The derivatives by v of each stage's arguments (x, u, w, t), and of what it adds.
        self._arguments = np.zeros((4, count, self._jacobians.shape[-1], self.size))
        self._rates = np.empty((*rates.shape, self.size))
        added = np.zeros((5, *self._rates.shape[1:]))
        for i, (j, advance) in enumerate(zip(POINT_OF_STAGE, ADVANCE, strict=True)):
            arguments = self._arguments[i]
            arguments[:] = self._selection(j)
            arguments[:, :n] += advance * added[i, :, :n]
            arguments[:, -1, self.free] = speeds[:, j]
            np.matmul(self._jacobians[i], arguments, out=self._rates[i])
            added[i + 1] = steps.widths[:, None, None] * self._rates[i]
            if steps.speeds.size:
                added[i + 1][..., self.free] += rates[i][..., None] * self._widening[:, None]
        self._half, whole = np.tensordot([MIDDLE, WEIGHTS], added[1:], 1)
        self.transition, self.gains = whole[:, :n] + np.eye(n, self.size), whole[:, n:]

        first = [a[:count] for a in self._points[:3]]
        by_arguments = _finite(f.path_jacobians(*first, swept.p)[0])
        shape = (count, swept.path.shape[1], self._arguments.shape[2])
        self.path = by_arguments.reshape(shape) @ self._arguments[0]
        ends = f.end_derivatives([swept.final], swept.p, np.zeros(1 + len(swept.ends)))[0]
        self.at_end = _finite(ends).reshape(1 + len(swept.ends), -1)
        self._resets = {k: self._reset(k, np.zeros(n)) for k in steps.resets}
        for k, (_, jacobian, _) in self._resets.items():
            self.transition[k, :, :n] = jacobian[:, :n]

    def _selection(self, point: int) -> Array:
        f, rows = self.functions, np.eye(self.size)
        start, end = rows[self.controls].reshape(2, f.controls, self.size)
        delayed = rows[self.delayed].reshape(3, f.delays, self.size)[point]
        between = start + POINTS[point] * (end - start)
        return np.vstack([rows[: f.states], between, delayed, rows[self.free], 0 * rows[0]])

    def _reset(self, k: int, costates: Array) -> tuple[Array, Array, Array]:
        """The decisions in the impulses of step k, their Jacobian and the weighted Hessian."""
        swept = self.swept
        own, function = self.functions.reset_derivatives(swept.steps.resets[k])
        jacobian, hessian = call(function, swept.x[k, 0], swept.inputs, costates)
        size = len(costates) + len(own)
        decisions = swept.grid.offsets[-1] + np.array(own, int)
        return decisions, jacobian.reshape(-1, size), hessian.reshape(size, size)

    @cached_property
    def _ties(self) -> tuple[Array, Array]:
        """The delayed values' derivatives by the variables of their source's step, and by w."""
        swept, f, n = self.swept, self.functions, self.functions.states
        assert swept.lookups
        step, share, past, weights = swept.lookups
        sources, rows = ties_of(swept.grid.form).sources, np.eye(self.size)
        start, end = rows[self.controls].reshape(2, f.controls, self.size)
        points = np.empty((len(step), 3, n + f.controls, self.size))
        points[:, 0, :n], points[:, 2, :n] = rows[:n], self.transition
        points[:, 1, :n] = rows[:n] + self._half[:, :n]
        points[:, :, n:] = start + POINTS[:, None, None] * (end - start)
        by_source = np.einsum("kjdpv,kjdp->kjdv", points[step, :, sources], weights)

        values = np.concatenate([swept.x[:, [0, 4, 5]], swept.u[..., : f.controls]], axis=2)
        _, linear, square = np.moveaxis(values[step, :, sources] @ PARABOLA.T, -1, 0)
        rate = (linear + 2 * share * square) / np.where(past, np.inf, swept.steps.widths[step])
        source_speeds = self._speeds[step, 0] + share[..., None] * self._widening[step]
        by_free = rate[..., None] * (self._speeds[:, :, None] - source_speeds)
        history = f.histories(swept.steps.times.ravel(), swept.inputs)[1].reshape(*step.shape, -1)
        history = history[..., :-1] + history[..., -1:] * self._speeds[:, :, None]
        return by_source, np.where(past[..., None], history, by_free)

    def adjoint(self, prices: Prices, of_objective: float = 1.0) -> Adjoint:
        """Integrate the costates back from the end."""
        swept, f, n = self.swept, self.functions, self.functions.states
        final = np.append(of_objective, prices.ends) @ self.at_end
        of_totals = np.append(of_objective, final[n : n + f.totals - 1])
        direct = of_totals @ self.gains + np.einsum("kc,kcv->kv", prices.path, self.path)
        total, outputs = direct.copy(), np.zeros((len(direct), 2, n + f.totals))
        outputs[:, 1, n:] = of_totals
        lam, by_states = np.empty((len(direct) + 1, n)), self.transition[:, :, :n].copy()
        lam[-1] = final[:n]
        for run in reversed(swept.runs):
            for k in range(run.stop - 1, run.start - 1, -1):
                lam[k] = lam[k + 1].dot(by_states[k]) + total[k, :n]
            after = lam[run.start + 1 : run.stop + 1]
            total[run] += np.einsum("ki,kiv->kv", after, self.transition[run])
            outputs[run, 1, :n] += after
            if swept.lookups:  # the advanced terms
                step, ties = swept.lookups.step[run], ties_of(swept.grid.form)
                by_delayed = total[run, self.delayed].reshape(*step.shape, 1)
                np.add.at(total, step, by_delayed * self._ties[0][run])
                shared = (by_delayed * swept.lookups.weights[run])[:, :, ~ties.of_controls]
                for j in range(2):
                    where: Any = step[..., ~ties.of_controls], j, ties.sources[~ties.of_controls]
                    np.add.at(outputs, where, shared[..., j + 1])
        return Adjoint(prices, final, direct, total, outputs)

    @cached_property
    def variations(self) -> Array:
        """V = dv/dz, (steps + 1, v, decisions). Of the last, only the state counts."""
        swept, f, n = self.swept, self.functions, self.functions.states
        steps, count, first = swept.steps, len(swept.x), swept.grid.offsets[-1]
        found = np.zeros((count + 1, self.size, len(swept.z)))
        k = np.arange(count)[:, None, None]
        rows = n + np.arange(2 * f.controls).reshape(2, -1)
        found[k, rows, steps.left[:, None]] = 1 - steps.shares
        found[k, rows, steps.right[:, None]] += steps.shares
        acting = first + np.array(f.acting, int)
        if first < len(swept.z):
            rise = (swept.z[steps.right] - swept.z[steps.left])[:, None, :, None]
            found[k, rows, first:] = rise * steps.share_speeds
            found[:, np.arange(self.size)[self.free], acting] = 1.0
            initial = f.initial_derivatives([swept.inputs], np.zeros(n))[0]
            found[0, :n, first:] = initial.reshape(n, -1)
        for run in swept.runs:
            if swept.lookups:
                by_source, by_free = (part[run] for part in self._ties)
                delayed = (by_source[..., None, :] @ found[swept.lookups.step[run]])[..., 0, :]
                delayed[..., acting] += by_free
                found[run, self.delayed] = delayed.reshape(len(delayed), -1, len(swept.z))
            for j in range(run.start, run.stop):
                np.dot(self.transition[j], found[j], out=found[j + 1, :n])
            if run.stop - 1 in self._resets:
                decisions, jacobian, _ = self._resets[run.stop - 1]
                found[run.stop][:n, decisions] += jacobian[:, n:]
        return found

    @cached_property
    def final_variations(self) -> Array:
        """The derivatives by z of the final state, the integrals and the free inputs."""
        count = len(self.swept.z)
        integrals = self.gains[:, 1:].swapaxes(0, 1).reshape(-1, self.gains[:, 0].size)
        return np.vstack(
            [
                self.variations[-1, : self.functions.states],
                integrals @ self.variations[:-1].reshape(-1, count),
                np.eye(count - self.swept.grid.offsets[-1], count, self.swept.grid.offsets[-1]),
            ]
        )

    def gradient(self, adjoint: Adjoint) -> Array:
        """Of the Lagrangian, by z."""
        n, totals = self.functions.states, self.functions.totals
        final = adjoint.final.copy()
        final[n : n + totals - 1] = 0.0  # the integrals are priced in each step
        along = adjoint.direct.ravel() @ self.variations[:-1].reshape(-1, len(self.swept.z))
        return np.asarray(along + final @ self.final_variations)

    def hessian(self, adjoint: Adjoint, stiffness: Prices) -> Array:
        """Of the Lagrangian, by z. `stiffness` is its second derivative by each constraint."""
        swept, f, n = self.swept, self.functions, self.functions.states
        local = self._step_hessians(adjoint)
        local += self.path.swapaxes(1, 2) * stiffness.path[:, None] @ self.path

        weights = np.append(adjoint.outputs[0, 1, n], adjoint.prices.ends)
        at_end = _finite(f.end_derivatives([swept.final], swept.p, weights)[1])
        at_end = at_end.reshape(self.at_end.shape[1], -1)
        at_end += self.at_end[1:].T * stiffness.ends @ self.at_end[1:]
        hessian = self.final_variations.T @ at_end @ self.final_variations
        for k in self._resets:
            decisions, _, own = self._reset(k, adjoint.outputs[k, 1, :n])
            local[k, :n, :n] += own[:n, :n]
            mixed = own[n:, :n] @ self.variations[k, :n]
            hessian[decisions] += mixed
            hessian[:, decisions] += mixed.T
            hessian[np.ix_(decisions, decisions)] += own[n:, n:]
        if free := len(swept.z) - swept.grid.offsets[-1]:
            initial = f.initial_derivatives([swept.inputs], adjoint.total[0, :n])[1]
            hessian[-free:, -free:] += initial.reshape(free, free)

        so_far = np.arange(len(swept.z)) >= swept.grid.offsets[-1]
        for first in range(0, len(local), _BLOCK):
            block = slice(first, min(first + _BLOCK, len(local)))
            so_far[swept.steps.left[block]] = so_far[swept.steps.right[block]] = True
            felt = np.flatnonzero(so_far)
            v = self.variations[block].take(felt, axis=2)
            rows = v.shape[0] * v.shape[1], len(felt)
            hessian[np.ix_(felt, felt)] += v.reshape(rows).T @ (local[block] @ v).reshape(rows)
        return np.asarray(hessian)

    def _step_hessians(self, adjoint: Adjoint) -> Array:
        """(steps, v, v): H's Hessian at each stage, with that stage's costates."""
        n, widths = self.functions.states, self.swept.steps.widths[:, None]
        costates = np.einsum("js,kjr->skr", np.array([MIDDLE, WEIGHTS]), adjoint.outputs)
        for i in (3, 2, 1):
            by_state = np.einsum("kr,kri->ki", costates[i], self._jacobians[i, :, :, :n])
            costates[i - 1, :, :n] += ADVANCE[i] * widths * by_state
        of_path = np.zeros((4, *adjoint.prices.path.shape))
        of_path[0] = adjoint.prices.path
        weights = np.concatenate([widths * costates, of_path], axis=2).reshape(4 * len(widths), -1)
        arguments = self._arguments
        hessians = _finite(self.functions.hessians(*self._points, weights)[0])
        weighted = hessians.reshape(*arguments.shape[:3], -1) @ arguments
        local = (arguments.swapaxes(2, 3) @ weighted).sum(axis=0)
        if self._widening.any():
            by_rates = np.einsum("skr,skrv->kv", costates, self._rates)
            mixed = self._widening[:, :, None] * by_rates[:, None]
            local[:, self.free] += mixed
            local[:, :, self.free] += mixed.swapaxes(1, 2)
        return np.asarray(local)
