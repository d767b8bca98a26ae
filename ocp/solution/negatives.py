"""The warning for a compartment that turns negative: people who do not exist."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from ocp.formatting import listed, rounded
from ocp.model.infection.populations import populations_of
from ocp.model.problem import Problem
from ocp.numerics.batch import Array
from ocp.numerics.curve import flat, times_in
from ocp.rewriting.trajectory import Trajectory

_SAMPLES = np.linspace(0, 1, 9)  # of each interval
_LEAST_NOISE = 1e-5  # of a state's peak: what a curve may miss between its nodes
_ROUNDING = 1e-9  # of the largest state, for one that should stay at 0


class Run(Protocol):
    """What is read of a `Solution`, whose own notes hold this warning."""

    @property
    def problem(self) -> Problem: ...
    @property
    def trajectory(self) -> Trajectory: ...
    @property
    def tol(self) -> float: ...


def negative_note(problem: Problem, t: Array, x: Array, tol: float) -> str:
    """The warning for the states x, (times, states), or nothing.

    A state that a limit holds at 0 is exact only to the root of the tolerance.
    """
    lowest, peaks = x.min(axis=0), np.abs(x).max(axis=0)
    noise = np.maximum(max(np.sqrt(tol), _LEAST_NOISE) * peaks, _ROUNDING * peaks.max())
    below = np.flatnonzero((lowest < -noise) & (x[0] >= -noise))
    if not below.size:
        return ""
    found = [i for i in below if i in populations_of(problem).compartments]
    if not found:
        return ""
    first, *others = sorted(found, key=lambda i: np.argmax(x[:, i] < -noise[i]))
    names = problem.equations.states
    name, when = names[first], t[np.argmax(x[:, first] < 0)]
    also = f" So do{'es' * (len(others) == 1)} {listed((names[i] for i in others), 4)}."
    return (
        f"{name} turns negative near t = {when:.4g}, and falls to {rounded(lowest[first])}, "
        f"although a compartment cannot be below 0.{also * bool(others)} Make what leaves {name} "
        f'vanish with it, or add the constraint "{name} >= 0".'
    )


def negative_note_on(solution: Run) -> str:
    """The warning for a solution or a simulation, or nothing."""
    states = solution.trajectory.states
    t, x = times_in(states.breaks, _SAMPLES).ravel(), flat(states.local(_SAMPLES))
    return negative_note(solution.problem, t, x[:, : len(solution.problem.states)], solution.tol)


def negative_notes(runs: Iterable[Run | None], kind: str) -> list[str]:
    """One warning for several runs, which are `kind`, such as "points"."""
    return counted([negative_note_on(run) if run else "" for run in runs], kind)


def counted(notes: list[str], kind: str) -> list[str]:
    """The first of the warnings, with how many of the runs have one."""
    found = list(filter(None, notes))
    return [f"In {len(found)} of {len(notes)} {kind}: {note}" for note in found[:1]]
