"""The times at which a shared supply passes from one linear control to another.

At each moment the minimum of H serves the controls in order of their gain for each unit of the
supply (see `optimality.supplies`). Those first in line get their fill, one takes what is left, and
the others get nothing. That allocation follows from the states and the costates, which are accurate
long before the controls are. So it shows where the junctions lie, well inside one interval.
"""

from __future__ import annotations

import numpy as np

from ocp.numerics.batch import Array
from ocp.numerics.bisection import bisect
from ocp.numerics.curve import times_in
from ocp.optimality.supplies import allocation
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Trajectory

_SAMPLES = np.linspace(0, 1, 9)[:-1]
_HALVINGS = 16  # of the gap between two samples
# On a singular arc the gains are equal, and their order is noise. An interval with more changes
# than this is taken to lie on one.
_MOST_IN_AN_INTERVAL = 2


def handovers(form: StandardForm, trajectory: Trajectory, supplies: Array) -> Array:
    """The times, in order, at which the allocation of any of these supplies changes."""

    def served(t: Array) -> Array:
        points = trajectory.points_at(t, form.numbers)
        return np.hstack([allocation(form, points, j).served for j in supplies.tolist()])

    t = times_in(trajectory.breaks, _SAMPLES).ravel()
    order = served(t)
    changes = np.flatnonzero((order[1:] != order[:-1]).any(axis=1))
    interval = changes // len(_SAMPLES)
    changes = changes[np.bincount(interval)[interval] <= _MOST_IN_AN_INTERVAL]

    def unchanged(times: Array) -> Array:
        return np.asarray(served(times) == order[changes]).all(axis=1)

    return bisect(unchanged, t[changes], t[changes + 1], _HALVINGS)[1]
