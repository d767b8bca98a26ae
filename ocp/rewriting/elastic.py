"""The problem of least violation, which shows which constraints make a problem infeasible.

    minimise 1 + Σ sᵢ     subject to     cᵢ <= sizeᵢ · sᵢ,    sᵢ >= 0

Each chosen constraint cᵢ gets a slack sᵢ, which is a free input. The other constraints stay.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.model.goals import Inequality
from ocp.numerics.batch import Array, column
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.editing import with_free_inputs, with_input_ranges
from ocp.rewriting.trajectory import Trajectory


class Elastic:
    """The constraints called `names` may be missed, each by its slack times its entry of `sizes`.

    The objective is 1 plus the slacks, so that it has a relative error even where they vanish.
    """

    def __init__(self, original: StandardForm, names: Collection[str], sizes: Array) -> None:
        bolza, self.original = original.bolza, original
        slacks: list[ca.SX] = []
        eased: list[tuple[int, Inequality]] = []
        for i, constraint in enumerate(bolza.constraints):
            if constraint.auxiliary or constraint.name not in names:
                eased.append((i, constraint))
                continue
            slacks.append(ca.SX.sym(f"slack of {i}"))
            for sign in (1, -1)[: 1 + constraint.equality]:
                excess = sign * constraint.excess - sizes[i] * slacks[-1]
                eased.append((i, replace(constraint, excess=excess, equality=False)))
        self._origins, count = [i for i, _ in eased], len(bolza.path_constraints)
        bolza = replace(
            with_free_inputs(bolza, slacks),
            sense=1.0,
            running=ca.SX(0),
            terminal=1 + ca.sum1(column(slacks)),
            path_constraints=tuple(constraint for i, constraint in eased if i < count),
            end_constraints=tuple(constraint for i, constraint in eased if i >= count),
        )
        numbers = with_input_ranges(original.numbers, len(slacks), 0.0)
        self.form = replace(original, bolza=bolza, numbers=numbers)

    def back(self, trajectory: Trajectory) -> Trajectory:
        """The policy and its states. The costates belong to another objective, and are left out."""
        inputs = trajectory.inputs[: len(self.original.numbers.inputs)]
        return Trajectory(trajectory.states, trajectory.controls, inputs)

    def resistance(self, trajectory: Trajectory) -> Array:
        """For each original constraint, how fast the violation falls as its limit is eased."""
        multipliers = trajectory.duals[1]
        magnitudes = np.concatenate(
            [np.abs(multipliers.masses).sum(axis=0), np.abs(multipliers.ends)]
        )
        return np.bincount(self._origins, magnitudes)
