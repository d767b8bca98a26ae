"""Which inputs an output contains at all. Any other would get an index of pure chance."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from ocp.numerics.batch import Array

_PROBES = 3  # samples; an input may act at some values of the others only

Outputs = Callable[[Array], Mapping[str, Array]]


def contained(outputs: Outputs, x: Array, noise: float) -> dict[str, Array]:
    """For each output, whether each input moves it by more than the relative `noise`.

    From a few rows of the sample x, (samples, inputs), each input in turn goes to the far end of
    its range. An output that is missing at a point counts as moved.
    """
    lowest, highest = x.min(axis=0), x.max(axis=0)
    found: dict[str, Array] = {}
    for row in x[:_PROBES]:
        base = outputs(row)
        for name in base:
            found.setdefault(name, np.zeros(len(row), dtype=bool))
        ends = np.where(row - lowest > highest - row, lowest, highest)
        for i in range(len(row)):
            if all(found[name][i] for name in base):
                continue
            moved = outputs(np.where(np.arange(len(row)) == i, ends, row))
            for name, before in base.items():
                after = moved.get(name, np.empty(0))
                found[name][i] |= after.shape != before.shape or not np.allclose(
                    after, before, rtol=0, atol=noise * np.abs(before).max(initial=0.0)
                )
    return found
