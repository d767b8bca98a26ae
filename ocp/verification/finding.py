"""One measured quantity of a check, against its limit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.numerics.batch import Array

_NO_EFFECT = 1e-3  # of the tolerance: a control may miss its limit where that costs less


@dataclass(frozen=True)
class Finding:
    """`what` says what a large value means, and `where` where it is largest."""

    value: float
    limit: float
    what: str
    where: str = ""

    @property
    def passed(self) -> bool:
        """Whether the value is within the limit; a NaN is not."""
        return bool(self.value <= self.limit)

    def __str__(self) -> str:
        where = f" ({self.where})" if self.where else ""
        return f"{self.what} by {self.value:.2g}{where}; the limit is {self.limit:.2g}"


def largest(errors: Array, t: Array, names: tuple[str, ...]) -> tuple[float, str]:
    """The largest of `errors` (times, names), and its place."""
    if errors.size == 0:
        return 0.0, ""
    row, column = np.unravel_index(np.argmax(errors), errors.shape)
    return float(errors[row, column]), f"{names[column]}, near t = {t[row]:.4g}"


def as_far_as_it_matters(differences: Array, effects: Array) -> Array:
    """Relative differences of the controls, less where they have next to no effect.

    `effects` is what each would do to the objective, relatively, if it lasted throughout.
    """
    return np.asarray(np.minimum(differences, np.sqrt(effects / _NO_EFFECT)))
