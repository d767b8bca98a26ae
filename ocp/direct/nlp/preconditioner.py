"""The preconditioner of the conjugate gradients in `reduced`.

It approximates the inverse of the reduced Hessian by 1 / (∂²L/∂dᵢ²) for each decision dᵢ, where L
is the Lagrangian. Decisions with little curvature of their own may share a dense block instead.
Vectors have the shape (decisions,).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.direct.transcription.mesh import Integers
from ocp.numerics.batch import Array

_DEFAULT_CURVATURE = 1e-6  # used where the second derivative is not positive
# The entry of a decision that is fixed at a bound. It is not 0, so that a constraint whose
# decisions are all fixed gets a huge multiplier, which releases one of them.
_AT_A_BOUND = 1e-30
_LEAST_EIGENVALUE = 1e-8  # of a block with a unit diagonal


class Preconditioner(NamedTuple):
    """An approximate inverse of the reduced Hessian. Apply it with `@`.

    `free` marks the decisions that may move. The matrix is `diagonal`, except for a dense `block`
    in the rows and columns of the decisions that `coupled` lists.
    """

    free: Array
    diagonal: Array
    coupled: Integers = np.empty(0, dtype=np.int64)
    block: Array = np.empty((0, 0))

    @classmethod
    def of(cls, curvature: Array, free: Array) -> Preconditioner:
        """The diagonal preconditioner, from the second derivative in each decision."""
        return cls(
            free,
            np.where(free, 1 / np.where(curvature > 0, curvature, _DEFAULT_CURVATURE), _AT_A_BOUND),
        )

    def with_block(self, coupled: Integers, hessian: Array) -> Preconditioner:
        """A copy whose block for `coupled` inverts their `hessian`, made positive definite."""
        scale = np.maximum(np.abs(np.diag(hessian)), np.finfo(float).tiny) ** -0.5
        diagonal = self.diagonal.copy()
        diagonal[coupled] = 0.0
        inverse = _positive_inverse(hessian * scale * scale[:, None])
        return Preconditioner(self.free, diagonal, coupled, inverse * scale * scale[:, None])

    def __matmul__(self, gradient: Array) -> Array:
        result = self.diagonal * gradient
        if len(self.coupled):
            result[self.coupled] = self.block @ gradient[self.coupled]
        return np.asarray(result)


def _positive_inverse(matrix: Array) -> Array:
    """The inverse by Cholesky, or if that fails, with each eigenvalue made positive."""
    from scipy.linalg.lapack import dpotrf, dpotri  # only large stages come here

    factor, failed = dpotrf(matrix + _LEAST_EIGENVALUE * np.eye(len(matrix)))
    if not failed:
        upper = dpotri(factor)[0]
        return np.asarray(upper + np.triu(upper, 1).T)
    values, vectors = np.linalg.eigh(matrix)
    root = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_EIGENVALUE))
    return np.asarray(root @ root.T)
