"""LU factors of a stage's Jacobian that is block diagonal apart from a border.

    [ D  R ]     D: block diagonal, (inner, inner)     R: `right`, (inner, border)
    [ B  C ]     B: `below`, (border, inner)           C: `corner`, (border, border)

Population groups interact through a few of their states, which form the border, and scenarios do
not interact at all. The blocks of D are inverted in one batch, and the Schur complement C - B D⁻¹ R
is factored as a dense matrix. That is several times as fast as a general sparse LU, and takes a
fraction of its memory.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.csgraph import connected_components

from ocp.direct.transcription.mesh import Integers
from ocp.numerics.batch import Array

_LARGEST_BLOCK = 100
_WIDEST_BORDER = 0.6  # as a fraction of the stage's size


def bordered(positions: Integers, size: int) -> Bordered | None:
    """The bordered structure of a matrix with nonzeros at `positions` (2, nonzeros), or None.

    The border is made of the densest columns or of the densest rows, whichever needs fewer.
    """
    matrix, found = sparse.csr_array((np.ones(positions.shape[1]), positions), (size, size)), []
    for counts in (np.diff(matrix.tocsc().indptr), np.diff(matrix.indptr)):
        most = counts.max()
        while len(rest := np.flatnonzero(counts <= most)) >= (1 - _WIDEST_BORDER) * size:
            labels = connected_components(matrix[rest][:, rest], directed=False)[1]
            if np.bincount(labels).max() <= _LARGEST_BLOCK:
                found.append((rest, labels))
                break
            most //= 2
    return Bordered(positions, size, *max(found, key=lambda f: len(f[0]))) if found else None


class Bordered:
    """The permutation and the sparsity pattern, which stages share. Blocks are sorted by size."""

    def __init__(self, positions: Integers, size: int, rest: Integers, labels: Integers) -> None:
        sizes = np.bincount(labels)[labels]
        by_size, self.inner = np.lexsort((labels, sizes)), len(rest)
        self.order = np.append(rest[by_size], np.delete(np.arange(size), rest))
        self.places, self.border = np.argsort(self.order), size - len(rest)
        (rows, columns), n = self.places[positions], self.inner

        self.blocks = []  # for each size: where they lie, their shape, and their entries
        for width, first, count in zip(*np.unique(sizes[by_size], True, False, True), strict=True):
            at = np.flatnonzero((rows >= first) & (rows < first + count) & (columns < n))
            places = (rows[at] - first) * width + (columns[at] - first) % width
            self.blocks.append((slice(first, first + count), (count // width, width), at, places))
        self.right = _Part((rows < n) & (columns >= n), rows, columns - n, (n, self.border))
        self.below = _Part((rows >= n) & (columns < n), rows - n, columns, (self.border, n))
        self.corner = _Part((rows >= n) & (columns >= n), rows - n, columns - n, (self.border,) * 2)

    def factors(self, values: Array) -> BorderedFactors:
        """Factor the matrix that has these values at its nonzeros."""
        return BorderedFactors(self, values)


class _Part:
    """The sparsity pattern of R, B or C."""

    def __init__(self, mask: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        self._at, self._shape, width = np.flatnonzero(mask), shape, max(shape[1], 1)
        self._places, self._sums = np.unique((rows * width + columns)[mask], return_inverse=True)
        starts = np.searchsorted(self._places, np.arange(shape[0] + 1) * width)
        self._indices = (self._places % width).astype(np.int32), starts.astype(np.int32)

    def matrix(self, values: Array) -> Any:
        entries = np.bincount(self._sums, values[self._at]).astype(float, copy=False)
        return sparse.csr_array((entries, *self._indices), self._shape)


class BorderedFactors:
    """The blocks' inverses, and the LU of their Schur complement."""

    def __init__(self, shape: Bordered, values: Array) -> None:
        self._shape, self._inverses = shape, []
        for _, (count, width), at, places in shape.blocks:
            blocks = np.bincount(places, values[at], count * width**2)
            self._inverses.append(np.linalg.inv(blocks.reshape(count, width, width)))
        if shape.border:
            right, below = shape.right.matrix(values), shape.below.matrix(values)
            self._sides = {False: (right, below), True: (below.T, right.T)}
            schur = shape.corner.matrix(values).toarray() - below @ self._inner(right.toarray())
            *self._lu, singular = dgetrf(schur)
            if singular:
                raise np.linalg.LinAlgError("a stage is singular")

    def _inner(self, right: Array, transposed: bool = False) -> Array:
        """D⁻¹ right, or the same with the transpose of D."""
        x = np.empty(right.shape)
        for (at, shape, *_), inverse in zip(self._shape.blocks, self._inverses, strict=True):
            inverse = inverse.transpose(0, 2, 1) if transposed else inverse
            np.matmul(inverse, right[at].reshape(*shape, -1), out=x[at].reshape(*shape, -1))
        return x

    def solve(self, right: Array, trans: str = "N") -> Array:
        """Solve for a vector or each column. `trans="T"` uses the transpose, as in SuperLU."""
        x, n, transposed = right[self._shape.order], self._shape.inner, trans == "T"
        if self._shape.border:
            beside, below = self._sides[transposed]
            left = x[n:] - below @ self._inner(x[:n], transposed)
            x[n:] = dgetrs(*self._lu, left, transposed)[0]
            x[:n] -= beside @ x[n:]
        x[:n] = self._inner(x[:n], transposed)
        return np.asarray(x[self._shape.places])
