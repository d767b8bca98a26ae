"""The sizes against which a sweep measures its objective and its constraints."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.indirect.newton.forward import Pass
from ocp.numerics.batch import Array, Batch, cleaned, column
from ocp.numerics.cache import built_once
from ocp.optimality.sizes import Sizes, sizes_of
from ocp.rewriting.bolza import Bolza, StandardForm

_NO_LIMIT = 1e-10  # of a constraint's size: a smaller limit counts as 0


class Scales(NamedTuple):
    """An inequality is measured against its limit, however small: final(I) <= 1e-6 means that."""

    sizes: Sizes
    objective: float
    constraints: Array  # the path constraints, and then the end constraints
    unknowns: Array  # the sizes of the states, the controls, the integrals and the free inputs

    def rounding(self, width: float) -> Array:
        """What `forward` takes to round each corner over this share of its terms."""
        return np.append(width, self.unknowns)


def no_rounding(form: StandardForm) -> Array:
    """What `forward` takes to leave the corners as they are."""
    e = form.equations
    return np.zeros(1 + len(e.states) + len(e.controls) + form.bolza.q.numel() + len(e.free))


def scales_of(swept: Pass) -> Scales:
    """Measure a pass."""
    form, n = swept.grid.form, swept.x.shape[2]
    sizes = sizes_of(form, swept.trajectory)
    in_time, at_end = _limits(form.bolza)
    path = in_time(swept.steps.times[:, 0], swept.x[:, 0], swept.u[:, 0], swept.inputs)[0]
    ends = at_end([swept.final[:n]], swept.final[n:], swept.inputs)[0][0]
    limits = cleaned(np.append(np.abs(path).max(axis=0), np.abs(ends)))
    usual = np.append(sizes.path, sizes.ends)
    equalities = np.append(form.bolza.path_equalities, form.bolza.end_equalities)
    constraints = np.where((limits > _NO_LIMIT * usual) & ~equalities, limits, usual)
    free = sizes.inputs[form.equations.free_index]
    unknowns = np.concatenate([sizes.states, sizes.controls, sizes.integrals, free])
    return Scales(sizes, sizes.objective, constraints, unknowns)


@built_once
def _limits(bolza: Bolza) -> tuple[Batch, Batch]:
    e = bolza.equations
    path, ends = (
        column(c.limit for c in some) for some in (bolza.path_constraints, bolza.end_constraints)
    )
    return e.batch(path), Batch("limits", [bolza.final, bolza.q, e.p], [ends])
