"""What the solver may choose about the rewrites. The rest follows from the form."""

from __future__ import annotations

from dataclasses import dataclass

from ocp.numerics.batch import Array
from ocp.rewriting.trajectory import Pool


@dataclass(frozen=True, eq=False)
class Options:
    """By default, only those rewrites apply that leave time and the formulas' values alone."""

    pools: tuple[Pool, ...] = ()  # the states to put in logarithms
    slacks: bool = True  # whether convex corners become slacks
    segments: bool = False  # whether a linear control is split at corners that have a fixed level
    shifts: bool = False  # whether a control that acts after a lag is chosen for when it acts
    times: Array | None = None  # the inputs at which to fix the order of the free events
    closed: bool = False  # whether events that all but coincide there are to stay so
    widths: tuple[float, ...] = ()  # over which each corner is rounded
