"""Linear algebra for small stages, in NumPy alone.

The linearised defects are block bidiagonal:

    own[k] x[k] + before[k] x[k-1][-link:] = r[k]

`own` is (stages, size, size) and `before` is (stages, size, link), where `link` counts the states
that one stage passes to the next. At these sizes the time goes into calling NumPy, not into
arithmetic, so each call works on all stages at once.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp.direct.nlp.ordered import Entries, Ordering
from ocp.direct.nlp.preconditioner import Preconditioner
from ocp.numerics.batch import Array


class Matrix:
    """A sparse matrix that can only multiply a vector."""

    def __init__(self, entries: Entries, values: Array) -> None:
        self._entries, self._values = entries, values

    def __matmul__(self, vector: Array) -> Array:
        _, rows, columns, shape = self._entries
        return np.bincount(rows, self._values * vector[columns], shape[0])

    @property
    def T(self) -> Matrix:
        """The transpose."""
        chosen, rows, columns, shape = self._entries
        return Matrix(Entries(chosen, columns, rows, (shape[1], shape[0])), self._values)


class Dense:
    """It `applies` if each stage depends only on itself and the last states of the one before."""

    def __init__(self, ordering: Ordering) -> None:
        self._chosen, rows, columns, _ = ordering.defects_by_states
        size = self._size = ordering.size
        offsets = columns - rows // size * size  # from the first state of the row's stage
        self._link = link = max(-int(offsets.min()), 1)
        self.applies = bool(link <= size and offsets.max() < size)
        self._shape = (ordering.stages, size, link + size)
        self._places = rows * (link + size) + link + offsets

    def matrix(self, entries: Entries, values: Array) -> Matrix:
        """The entries as a matrix."""
        return Matrix(entries, values[entries.chosen])

    def factors(self, jacobian: Array) -> Inverses:
        """Factor the defects' Jacobian by the states."""
        blocks = np.bincount(self._places, jacobian[self._chosen], int(np.prod(self._shape)))
        blocks = blocks.reshape(self._shape)
        return Inverses(blocks[..., self._link :], blocks[..., : self._link])

    def constraints(self, entries: Entries, values: Array, rows: Array, more: Array) -> Array:
        """The entries as a matrix, with `more` added to some of its `rows`."""
        matrix = np.zeros(entries.shape)
        np.add.at(matrix, (entries.rows, entries.columns), values[entries.chosen])
        matrix[rows] += more
        return matrix

    def normal_solver(
        self, matrix: Array, preconditioner: Preconditioner
    ) -> Callable[[Array], Array]:
        """A function that solves with A P Aᵀ, for A the `matrix` and P the `preconditioner`."""
        return np.linalg.inv(
            np.array([preconditioner @ row for row in matrix]) @ matrix.T
        ).__matmul__


class Inverses:
    """Solves the block bidiagonal system and its transpose.

    The recurrence from stage to stage is summed by recursive doubling, in log2(stages) calls.
    """

    def __init__(self, own: Array, before: Array) -> None:
        self._inverse, self._link = np.linalg.inv(own), before.shape[2]
        self._carry = -(self._inverse @ before)[1:]
        self._spans, span, across = [], 1, self._carry[:, -self._link :]
        while len(across):
            self._spans.append((span, across, across.transpose(0, 2, 1)))
            across, span = across[span:] @ across[:-span], 2 * span

    def forward(self, right: Array) -> Array:
        """Solve J x = right, where J is the defects' Jacobian by the states."""
        x = self._inverse @ right.reshape(len(self._inverse), -1, 1)
        ends = x[:, -self._link :].copy()
        for span, across, _ in self._spans:
            ends[span:] += across @ ends[:-span]
        x[1:] += self._carry @ ends[:-1]
        return np.asarray(x.ravel())

    def backward(self, right: Array) -> Array:
        """Solve Jᵀ λ = right: the discrete adjoint equation."""
        r = right.reshape(len(self._inverse), 1, -1).copy()
        ends = np.zeros((len(r), self._link, 1))
        ends[:-1, :, 0] = (r[1:] @ self._carry)[:, 0]
        for span, _, back in self._spans:
            ends[:-span] += back @ ends[span:]
        r[:, 0, -self._link :] += ends[..., 0]
        return np.asarray((r @ self._inverse).ravel())
