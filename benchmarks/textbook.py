"""The forward-backward sweep of the textbooks (Lenhart and Workman 2007), as the baseline.

An even grid, the classical Runge-Kutta formula, and the mean of the old and the new control.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from plain import Plain


class Swept(NamedTuple):
    objective: float
    sweeps: int
    converged: bool


def textbook_sweep(model: Plain, steps: int, delta: float, most: int = 200) -> Swept:
    """Sweep until no curve changes by more than the share `delta`. `steps` is even."""
    t, h = np.linspace(model.start, model.end, steps + 1, retstep=True)
    x, lam = np.zeros((2, steps + 1, len(model.initial)))
    u = np.tile(np.clip(0.0, model.lower, model.upper), (steps + 1, 1))
    x[0], sweeps, converged = model.initial, 0, False

    def f(t, x, u):
        return np.array(model.rates([t], x, u))

    def g(t, x, u, lam):
        return np.array(model.adjoint([t], x, u, lam))

    def forward():
        for k in range(steps):
            middle = (u[k] + u[k + 1]) / 2
            k1 = f(t[k], x[k], u[k])
            k2 = f(t[k] + h / 2, x[k] + h / 2 * k1, middle)
            k3 = f(t[k] + h / 2, x[k] + h / 2 * k2, middle)
            k4 = f(t[k + 1], x[k] + h * k3, u[k + 1])
            x[k + 1] = x[k] + h / 6 * (k1 + 2 * (k2 + k3) + k4)

    def backward():
        lam[-1] = model.final_costates(x[-1])
        for k in range(steps, 0, -1):
            middle = (t[k] - h / 2, (x[k] + x[k - 1]) / 2, (u[k] + u[k - 1]) / 2)
            k1 = g(t[k], x[k], u[k], lam[k])
            k2 = g(*middle, lam[k] - h / 2 * k1)
            k3 = g(*middle, lam[k] - h / 2 * k2)
            k4 = g(t[k - 1], x[k - 1], u[k - 1], lam[k] - h * k3)
            lam[k - 1] = lam[k] - h / 6 * (k1 + 2 * (k2 + k3) + k4)

    with np.errstate(all="ignore"):
        while sweeps < most and not converged and np.isfinite(u).all():
            old = np.hstack([x, lam, u])
            forward()
            backward()
            law = np.transpose(np.broadcast_arrays(*model.law([t], x.T, u.T, lam.T)))
            u = (u + np.clip(law, model.lower, model.upper)) / 2
            new, sweeps = np.hstack([x, lam, u]), sweeps + 1
            converged = bool((np.abs(new - old).sum(0) <= delta * np.abs(new).sum(0)).all())
        forward()
        cost = model.running([t], x.T, u.T)[0] * np.ones_like(t)
        simpson = h / 3 * (cost[:-2:2] + 4 * cost[1::2] + cost[2::2]).sum()
        return Swept(float(simpson + model.terminal(x[-1])[0]), sweeps, converged)
