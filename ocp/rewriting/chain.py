"""The one list of the rewrites that a solve adds to the standard form.

They are applied in order, and undone in reverse. To add one, give it the four members of `Rewrite`
and list it in `REWRITES`.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from ocp.numerics.batch import Array
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.corners import Corners
from ocp.rewriting.delays.shifts import Shifts
from ocp.rewriting.delays.ties import DelayedValues
from ocp.rewriting.hinges import Hinges
from ocp.rewriting.logarithms import Logarithms
from ocp.rewriting.offsets import Offsets
from ocp.rewriting.options import Options
from ocp.rewriting.roots import SafeRoots
from ocp.rewriting.rounding import Rounding
from ocp.rewriting.segments import Segments
from ocp.rewriting.timing.window import Window
from ocp.rewriting.trajectory import Pool, Trajectory


class Rewrite(Protocol):
    """An equivalent `form`, with the maps of a trajectory into its terms and out of them."""

    form: StandardForm

    def __init__(self, original: StandardForm, options: Options) -> None: ...

    @staticmethod
    def applies(form: StandardForm, options: Options) -> bool:
        """Whether there is anything to rewrite."""

    def forward(self, trajectory: Trajectory) -> Trajectory:
        """From the terms of the form before this rewrite to those of `form`."""

    def back(self, trajectory: Trajectory) -> Trajectory:
        """The inverse. It carries the costates and the multipliers too."""


REWRITES: tuple[type[Rewrite], ...] = (
    Rounding,
    Shifts,
    Window,
    DelayedValues,
    SafeRoots,
    Hinges,
    Corners,
    Segments,
    Offsets,
    Logarithms,
)


class Chain:
    """Each rewrite that applies to `original`, in turn. The other arguments are its `Options`."""

    def __init__(self, original: StandardForm, pools: tuple[Pool, ...], **options: Any) -> None:
        self.original, self.form, self.steps = original, original, list[Rewrite]()
        self.options = Options(pools, **options)
        for rewrite in REWRITES:
            if rewrite.applies(self.form, self.options):
                self.steps.append(rewrite(self.form, self.options))
                self.form = self.steps[-1].form

    @property
    def window(self) -> Window | None:
        """The order of the events that this chain holds fixed, if any are free."""
        return next((step for step in self.steps if isinstance(step, Window)), None)

    def padded(self, u: Array) -> Array:
        """Decisions (rows, controls) of `original` as those of `form`. Other controls are 0."""
        u = np.pad(u, [(0, 0), (0, len(self.form.equations.controls) - u.shape[1])])
        return next((step.split(u) for step in self.steps if isinstance(step, Segments)), u)

    def forward(self, trajectory: Trajectory) -> Trajectory:
        """From the user's terms to the solver's."""
        for step in self.steps:
            trajectory = step.forward(trajectory)
        return trajectory

    def back(self, trajectory: Trajectory) -> Trajectory:
        """From the solver's terms to the user's."""
        for step in reversed(self.steps):
            trajectory = step.back(trajectory)
        return trajectory
