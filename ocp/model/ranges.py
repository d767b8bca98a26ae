"""The ranges of controls that move in time, as in u = [0, "0.7*(1 - exp(-t/80))"]."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.formulas.composing import compose
from ocp.formulas.formula import CONSTANTS, Formula, FormulaError, Operations
from ocp.model.entry import Entry, Quantity, as_formula
from ocp.numerics.batch import Array, used

SAMPLES = 20_001  # of the horizon: as many as in the search for switches
_ROUNDING = 1e-12  # of the bounds: two that are meant to coincide may cross by this much


class MovingRange(NamedTuple):
    """The bounds, in t and p. `off` is the value nearest to 0, as a model file would have it."""

    lower: ca.SX
    upper: ca.SX
    off: Quantity


def moves(entry: Entry, names: Mapping[str, str]) -> bool:
    """Whether a bound holds anything but numbers and parameters."""
    formulas = (bound for bound in entry.bounds if isinstance(bound, Formula))
    tables = (names.get(n, n in CONSTANTS) for formula in formulas for n in formula.names)
    return not entry.levels and any(table not in ("parameters", True) for table in tables)


def in_time_alone(scope: Mapping[str, ca.SX], varying: ca.SX, entry: Entry) -> set[str]:
    """Those names in the bounds that may stand there: they hold no state and no control."""
    names = {n for bound in entry.bounds for n in as_formula(bound).names if n in scope}
    return {name for name in names if not used(scope[name], varying).any()}


def moving_range(entry: Entry, scope: Mapping[str, ca.SX], operations: Operations) -> MovingRange:
    """The range of an entry whose names have been checked."""
    low, high = entry.bounds
    lower = as_formula(low).evaluate(scope, operations)
    upper = lower if low == high else as_formula(high).evaluate(scope, operations)
    return MovingRange(lower, upper, off_value(entry))


def off_value(entry: Entry) -> Quantity:
    """The value in a control's range that is nearest to 0 at each time."""
    low, high = entry.bounds
    if low == high or (isinstance(low, float) and low >= 0):
        return low
    off: Quantity = 0.0 if low == -np.inf else compose("max(0, low)", low=low)
    return off if high == np.inf else compose("min(value, high)", value=off, high=high)


def envelope(t: Array, lower: Array, upper: Array) -> tuple[float, float]:
    """A fixed range that holds a moving one, which is given at the times `t`."""
    if (
        undefined := np.isnan(lower) | np.isnan(upper) | (lower == np.inf) | (upper == -np.inf)
    ).any():
        raise FormulaError(
            f"a bound is not a finite number at t = {t[undefined][0]:.6g}. Look for a division by "
            "0, or the root or logarithm of a negative value."
        )
    with np.errstate(invalid="ignore"):
        crossed = lower - upper > _ROUNDING * np.abs(lower)
    if crossed.any():
        k = int(crossed.argmax())
        raise FormulaError(
            f"the bounds are reversed at t = {t[k]:.6g}: {lower[k]:g} is above {upper[k]:g}. "
            "Write [low, high]. The two may meet, but not cross."
        )
    return -_above(-lower), _above(upper)


def _above(values: Array) -> float:
    """The largest sample, and what the function may rise beyond it between two samples."""
    k, padded = int(values.argmax()), np.pad(values, 2, mode="edge")
    if np.isinf(values[k]):
        return float(values[k])
    return float(2 * values[k] - max(padded[k], padded[k + 4]))
