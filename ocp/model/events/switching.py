"""The times, known before solving, at which a formula switches or a held control may change."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.model.equations import Equations
from ocp.model.events.impulses import SAME_TIME
from ocp.model.numbers import Numbers
from ocp.numerics.batch import Array, Batch, column, merged, used
from ocp.numerics.cache import built_once, forget, stored
from ocp.numerics.crossings import Crossings

MAX_SWITCHES = 2000
_SAMPLES = 20_001


def formula_switches(equations: Equations, inputs: Array, start: float, end: float) -> Array:
    """The times in (start, end) of impulses, and of switches and corners in time alone."""
    if not (len(equations.corners) or equations.impulses or equations.jumps or equations.kinks):
        return np.empty(0)
    known = np.append(equations.corners, impulse_times(equations, inputs))
    return distinct(np.append(known, _crossings(equations, inputs, start, end)), start, end)


def impulse_times(equations: Equations, inputs: Array) -> Array:
    """The time of each impulse, in the horizon or not."""
    return _times(equations)(inputs[None])[0][0] if equations.impulses else np.empty(0)


@built_once
def _times(equations: Equations) -> Batch:
    return Batch("times", [equations.p], [equations.impulse_times])


def _crossings(equations: Equations, inputs: Array, start: float, end: float) -> Array:
    if not (equations.jumps or equations.kinks):
        return np.empty(0)
    gaps = column([*equations.jumps, *equations.kinks])
    timed = in_time_alone(equations, gaps)
    if not timed.any():
        return np.empty(0)
    gaps = gaps[np.flatnonzero(timed).tolist()]
    # By the gaps themselves, as the equations go on noting those of other formulas.
    key = tuple(gap.element_hash() for gap in gaps.nonzeros())
    crossings = stored(equations, Crossings, key, lambda: Crossings(equations.t, equations.p, gaps))
    grid = merged(np.linspace(start, end, _SAMPLES), distinct(equations.corners, start, end))
    roots = crossings(inputs, grid, lambda count: _check_count(count // 2))
    _check_count(len(merged(roots)) // 2)
    return roots


def period_starts(numbers: Numbers, end: float) -> Array:
    """The times in (start, end) at which some held control may change."""
    periods = merged(numbers.every[numbers.held])
    _check_count(int(np.sum((end - numbers.start) / periods)))
    times = [np.arange(numbers.start, end, period) for period in periods]
    return distinct(np.concatenate([[], *times]), numbers.start, end)


def known_times(equations: Equations, numbers: Numbers, inputs: Array, end: float) -> Array:
    """The switches and the starts of periods before `end`."""
    times = [formula_switches(equations, inputs, numbers.start, end), period_starts(numbers, end)]
    return distinct(np.concatenate(times), numbers.start, end)


def distinct(times: Array, start: float, end: float) -> Array:
    """The sorted times strictly inside (start, end), less those that differ only by rounding."""
    close = SAME_TIME * (end - start)
    times = np.sort(times[(times > start + close) & (times < end - close)])
    return np.asarray(times[np.diff(times, prepend=-np.inf) > close])


def between(times: Array, start: float, end: float) -> Array:
    """Breaks from `start` to `end`, at those of the times that lie between."""
    return np.concatenate([[start], distinct(times, start, end), [end]])


def _check_count(count: int) -> None:
    if count > MAX_SWITCHES:
        raise ModelError(
            f"The model switches more often than the limit of {MAX_SWITCHES:,} times. "
            "Lengthen the periods, or shorten the horizon."
        )


def in_time_alone(equations: Equations, gaps: ca.SX) -> Array:
    """Whether each gap varies in time, but not with a state or a control."""
    return np.asarray(used(gaps, equations.t) & ~used(gaps, column([equations.x, equations.u])))


@built_once
def has_free_end(equations: Equations) -> bool:
    """Whether the optimiser chooses the final time."""
    return bool(equations.free) and bool(used(equations.end, equations.w).any())


def has_free_times(equations: Equations) -> bool:
    """Whether the optimiser chooses the time of an impulse, or of a jump in a formula.

    With delays a free end counts too, as a control jumps one lag before it.
    """
    if equations.delays and used(equations.end, equations.w).any():
        return True
    if not (equations.free and (equations.jumps or equations.impulses)):
        return False
    gaps = column([*equations.jumps, equations.t - equations.impulse_times])
    return bool((in_time_alone(equations, gaps) & used(gaps, equations.w)).any())


@built_once
def without_free_times(equations: Equations) -> Equations:
    """A copy for `known_times`, with only the switches and the impulses that stay in place."""
    still = equations.watching_afresh()
    forget(still)
    still.jumps, still.kinks = (
        [gap for gap in gaps if not used(gap, equations.w).any()]
        for gaps in (equations.jumps, equations.kinks)
    )
    still.impulses = tuple(i for i in equations.impulses if not used(i.time, equations.w).any())
    return still


def refuse_free_jumps(equations: Equations) -> None:
    """A jump as a free value changes has no derivative, so the solver would never cross it."""
    if equations.jumps and equations.free:
        gaps, varying = ca.vcat(equations.jumps), column([equations.t, equations.x, equations.u])
        if (used(gaps, equations.w) & ~used(gaps, varying)).any():
            raise ModelError(
                "A condition in if(...) depends on a free parameter or on the free final time, "
                "but not on t, and the solver cannot see across its jump. Smooth it, as in "
                "(1 + tanh((a - level)/width))/2, or scan the parameter."
            )
    if has_free_times(equations) and used(equations.start, equations.w).any():
        raise ModelError("Both the start and the time of a switch are free. Fix the start.")
