"""The largest value of a function of time that may oscillate faster than it is sampled."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp.numerics.batch import Array

_PROBE = (3 - 5**0.5) / 2  # of a step: irrational, so that no period hides from every probe
_RESOLVED = 1e-3  # of the function's range: by this much a probe may miss the chord
_SPLITS, _MOST_POINTS = 24, 2_000_000  # a jump is never resolved
_CLOSE_UP = np.linspace(0, 1, 41)
_CLOSE_UPS = 4  # each narrows the bracket 20 times, and the error 400 times
_MOST_SUMMITS = 2000


def maximum(function: Callable[[Array], Array], t: Array) -> float:
    """Sample from the rising times `t` until the chords follow, then close in on each summit."""
    values = function(t)
    if not np.isfinite(values).all():
        return float(values.max())
    rough = np.flatnonzero(np.diff(t) > 0)
    for _ in range(_SPLITS):
        if not rough.size or len(t) > _MOST_POINTS:
            break
        probes = t[rough] + _PROBE * (t[rough + 1] - t[rough])
        found, chord = function(probes), values[rough] + _PROBE * np.diff(values)[rough]
        t, values = np.insert(t, rough + 1, probes), np.insert(values, rough + 1, found)
        missed = np.abs(found - chord) > _RESOLVED * np.ptp(values) + 1e-14 * np.abs(chord)
        # A probe may meet the chord by chance, but its neighbours do not as well.
        missed = np.convolve(missed, np.ones(5))[2:-2] > 0
        moved = (rough + np.arange(len(rough)))[missed]
        rough = np.sort(np.append(moved, moved + 1))

    best, padded = values.max(), np.pad(values, 1, constant_values=-np.inf)
    high = values >= best - 10 * _RESOLVED * np.ptp(values)
    summits = np.flatnonzero(high & (values > padded[:-2]) & (values >= padded[2:]))
    summits = summits[np.argsort(-values[summits])[:_MOST_SUMMITS]]
    low, top = t[np.maximum(summits - 1, 0)], t[np.minimum(summits + 1, len(t) - 1)]
    for _ in range(_CLOSE_UPS if summits.size else 0):
        times = low[:, None] + (top - low)[:, None] * _CLOSE_UP
        found = function(times.ravel()).reshape(times.shape)
        best, at, rows = max(best, found.max()), found.argmax(axis=1), np.arange(len(times))
        low, top = (times[rows, np.clip(at + side, 0, len(_CLOSE_UP) - 1)] for side in (-1, 1))
    return float(best)
