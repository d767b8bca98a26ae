"""From the rows of a sample to the indices of each output."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ocp.ensembles.distributions import Inputs
from ocp.ensembles.indices.choice import SPARE_SAMPLES, Indices
from ocp.ensembles.indices.relevance import contained
from ocp.ensembles.indices.requested import Requested
from ocp.ensembles.regret import NOISE
from ocp.ensembles.trials import R0_ERROR, SHARES, Sample, curve_names
from ocp.ensembles.variants import Variants
from ocp.errors import Error
from ocp.model.infection.compartments import assuming
from ocp.model.infection.reproduction import threshold_of
from ocp.named import Named
from ocp.numerics.batch import Array


def drivers(
    variants: Variants,
    inputs: Inputs,
    x: Array,
    rows: Sequence[Sample],
    asked: Requested,
    noise: Named[float],
    seed: int,
) -> Indices:
    """x is the sample itself. `rows` has its rows, and then any of Saltelli's design."""
    simulated = not variants.problem.tables.objective
    relative = NOISE * variants.tol
    found = Indices(
        inputs, variants.names, x, seed, _contained(variants, x, asked if simulated else None)
    )
    for output, error in noise.items():
        found.add(output, np.array([getattr(row, output) for row in rows]), error)
    for total in asked.totals:
        y = np.array([row.totals.get(total, np.nan) for row in rows])
        found.add(total, y, relative * np.fmax.reduce(np.abs(y), initial=0.0))
    blank = np.full(len(SHARES), np.nan)
    for k, course in enumerate(asked.courses, len(curve_names(variants.problem))):
        curves = [blank if row.curves is None else row.curves[k] for row in rows[: len(x)]]
        found.add_course(course, np.array(curves), relative)
    return found


def _contained(variants: Variants, x: Array, asked: Requested | None) -> dict[str, Array]:
    """The inputs that act on R0 and on each simulated output. An optimum may feel any input."""
    if len(x) < len(variants.names) + SPARE_SAMPLES:
        return {}

    def components(values: Array) -> dict[str, Array]:
        with suppress(Error):
            found = threshold_of(assuming(variants.make(values.tolist()).stated))
            return {"r0": np.array([*found.components.values()])}
        return {}

    def simulated(values: Array) -> dict[str, Array]:
        assert asked is not None
        with suppress(Error):
            run = variants.solve(variants.make(values.tolist()), None)
            return asked.along(run, run.start + SHARES * (run.end - run.start))
        return {}

    found = contained(components, x, NOISE * R0_ERROR) if variants.problem.tables.epidemic else {}
    if asked is not None and (asked.totals or asked.courses):
        found |= contained(simulated, x, NOISE * variants.tol)
    return found
