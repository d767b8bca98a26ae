"""Linear algebra for large stages: block substitution, with an LU of each diagonal block.

J, the defects' Jacobian by the states, is block lower triangular, so J x = r is solved by

    x[k] = J[k, k]⁻¹ (r[k] - Σ J[k, j] x[j]),     summed over j < k

Vectors are (stages · size,), stage after stage. SciPy is imported only for large stages.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ocp.direct.nlp.bordered import Bordered, bordered
from ocp.direct.nlp.ordered import Entries, Ordering
from ocp.direct.nlp.preconditioner import Preconditioner
from ocp.direct.transcription.mesh import Integers
from ocp.numerics.batch import Array

_PIVOT = 0.01  # a diagonal entry serves as the pivot down to this share of its column's largest


class Sparse:
    """It `applies` if no stage depends on a later one. Delays may link it to any earlier one."""

    def __init__(self, ordering: Ordering) -> None:
        chosen, rows, columns, _ = ordering.defects_by_states
        size, stage = ordering.size, rows // ordering.size
        self.applies = bool((columns // size <= stage).all())
        earlier = columns // size < stage
        group = 2 * stage + earlier
        order = np.argsort(group, kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(group, minlength=2 * ordering.stages))[:-1])
        chosen = np.asarray(chosen)
        self._own: list[tuple[Integers, Bordered | _General]] = []
        last = np.empty(0)
        for at in groups[::2]:
            positions = np.array([rows[at], columns[at]]) % size
            if not np.array_equal(positions, last):
                shape, last = bordered(positions, size) or _General(positions, size), positions
            self._own.append((chosen[at], shape))
        self._before = []  # for each stage: the earlier states it depends on, and those entries
        for at in groups[1::2]:
            seen, places = np.unique(columns[at], return_inverse=True)
            entries = Entries(chosen[at], rows[at] % size, places, (size, len(seen)))
            self._before.append((seen, entries))

    def matrix(self, entries: Entries, values: Array) -> Any:
        """The entries as a matrix."""
        at = (entries.rows, entries.columns)
        return sparse.coo_array((values[entries.chosen], at), shape=entries.shape)

    def factors(self, jacobian: Array) -> Factors:
        """Factor the defects' Jacobian by the states."""
        own = [shape.factors(jacobian[chosen]) for chosen, shape in self._own]
        return Factors(own, [(seen, self.matrix(at, jacobian)) for seen, at in self._before])

    def constraints(self, entries: Entries, values: Array, rows: Array, more: Array) -> Any:
        """The entries as a matrix, with `more` added to some of its `rows`."""
        i, j = np.nonzero(more)
        added = sparse.csr_array((more[i, j], (rows[i], j)), shape=entries.shape)
        return self.matrix(entries, values).tocsr() + added

    def normal_solver(
        self, matrix: Any, preconditioner: Preconditioner
    ) -> Callable[[Array], Array]:
        """A function that solves with A P Aᵀ, for A the `matrix` and P the `preconditioner`."""
        normal = matrix @ sparse.diags_array(preconditioner.diagonal) @ matrix.T
        if len(preconditioner.coupled):
            part = matrix[:, preconditioner.coupled]
            normal = normal + part @ sparse.csr_array(preconditioner.block) @ part.T
        solve: Callable[[Array], Array] = _lu(normal).solve
        return solve


class _General(NamedTuple):
    """A stage with no bordered structure, such as age groups with ageing. SuperLU factors it."""

    positions: Integers
    size: int

    def factors(self, values: Array) -> Any:
        return _lu(sparse.coo_array((values, self.positions), (self.size, self.size)))


def _lu(matrix: Any) -> Any:
    try:
        return splu(matrix.tocsc(), "COLAMD", _PIVOT, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


class Factors:
    """Block substitution.

    Each of `stages` holds the stage's slice, its LU, the indices of the earlier states that it
    depends on, its Jacobian by those, and the transpose of that.
    """

    def __init__(self, own: list[Any], before: list[tuple[Array, Any]]) -> None:
        size = before[0][1].shape[0]
        self.stages = [
            (slice(k * size, (k + 1) * size), lu, seen, link, link.T)
            for k, (lu, (seen, link)) in enumerate(zip(own, before, strict=True))
        ]

    def forward(self, right: Array) -> Array:
        """Solve J x = right, for a vector or for each column."""
        x = right.copy()
        for stage, lu, seen, link, _ in self.stages:
            defects = x[stage] - link @ x[seen]
            if x.ndim == 1:
                x[stage] = lu.solve(defects)
            elif (begun := defects.any(axis=0)).any():  # skip columns that are still zero
                x[stage, begun] = lu.solve(defects[:, begun])
        return x

    def backward(self, right: Array) -> Array:
        """Solve Jᵀ λ = right: the discrete adjoint equation."""
        x = right.copy()
        for stage, lu, seen, _, back in reversed(self.stages):
            x[stage] = lu.solve(x[stage], "T")
            x[seen] -= back @ x[stage]
        return x
