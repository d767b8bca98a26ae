"""Which indices a sample can bear, and the warnings that go with them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress, repeat

import numpy as np

from ocp.ensembles.distributions import Independent, Inputs
from ocp.ensembles.indices.estimators import Correlation, Estimate, prcc, sobol_indices
from ocp.ensembles.indices.polynomial_chaos import chaos_indices
from ocp.ensembles.indices.requested import Course, prcc_over_time
from ocp.named import Named
from ocp.numerics.batch import Array

SPARE_SAMPLES = 5  # beyond one for each input, without which there is no index
_WIDE_PRCC = 0.4  # widths of an interval past which the ranking is in doubt
_WIDE_SOBOL = 0.2
_LEAST_FOR_SOBOL = 32
_MOST_MISSING = 0.1
_LEVELS = (np.arange(20_000) + 0.5) / 20_000


def in_words(output: str) -> str:
    """An output as a sentence names it."""
    return {"objective": "the objective", "r0": "R0"}.get(output, output)


@dataclass(frozen=True)
class Sobol:
    """Shares of an output's variance: due to each input alone, and with all its interactions.

    `method` is "direct" for Saltelli's design, or "expansion" for polynomials fitted to the
    sample, which leave the share `unexplained` of the variance out.
    """

    first: Named[Estimate]
    total: Named[Estimate]
    method: str
    unexplained: float = 0.0


@dataclass
class Indices:
    """Collects the indices of each output that is added. x is the sample, (samples, inputs).

    `contained` says for some outputs which inputs act on them. The others get no index.
    """

    inputs: Inputs
    names: tuple[str, ...]
    x: Array
    seed: int
    contained: Mapping[str, Array] = field(default_factory=dict)
    prcc: dict[str, Named[Correlation]] = field(default_factory=dict)
    over_time: dict[str, Named[Course]] = field(default_factory=dict)
    sobol: dict[str, Sobol] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def add(self, output: str, y: Array, noise: float) -> None:
        """y holds the sample's outputs, then any of Saltelli's design. `noise` is absolute."""
        own = y[: len(self.x)]
        known, what = np.isfinite(own), in_words(output)
        values, names = own[known], self._names(output)
        if not known.any():
            return
        if not self._is_enough(output, len(values)):
            return
        if np.ptp(values) <= noise or not names:
            by = f" by more than its numerical error, {noise:.1g}" * bool(np.ptp(values))
            self.warnings.append(
                f"There are no indices of {what}: these inputs do not move it{by}."
            )
        else:
            self.prcc[output] = Named(
                zip(names, prcc(self._columns(output)[known], values), strict=True)
            )
            self._check_width(f"PRCC of {what}", list(self.prcc[output].values()), _WIDE_PRCC)
            if isinstance(self.inputs, Independent):
                self._add_sobol(output, y.reshape(-1, len(self.x)))

    def add_course(self, output: str, curves: Array, noise: float) -> None:
        """`curves` is (samples, times), with NaN for a sample that failed. `noise` is relative."""
        known, names = np.isfinite(curves).any(axis=1), self._names(output)
        if names and self._is_enough(output, int(known.sum())):
            x = self._columns(output)[known]
            self.over_time[output] = prcc_over_time(names, x, curves[known], noise)
        elif not names:
            self.warnings.append(f"There are no indices of {output}: these inputs do not move it.")

    def _is_enough(self, output: str, count: int) -> bool:
        if count < len(self.names) + SPARE_SAMPLES:
            self.warnings.append(
                f"The sample is too small for any index of {in_words(output)}: {count} values for "
                f"{len(self.names)} inputs. Take at least {max(64, 10 * len(self.names))} samples."
            )
        return count >= len(self.names) + SPARE_SAMPLES

    def _names(self, output: str) -> list[str]:
        return list(compress(self.names, self.contained.get(output, repeat(True))))

    def _columns(self, output: str) -> Array:
        return self.x[:, self.contained.get(output, slice(None))]

    def _add_sobol(self, output: str, y: Array) -> None:
        whole, what = np.isfinite(y).all(axis=0), f"Sobol indices of {in_words(output)}"
        if whole.mean() < 1 - _MOST_MISSING:
            self.warnings.append(
                f"There are no {what}: they need the whole range of every input, and "
                f"{1 - whole.mean():.0%} of the samples have no value. Narrow the distributions."
            )
            return
        if whole.sum() < _LEAST_FOR_SOBOL:
            self.warnings.append(
                f"The sample is too small for {what}. Take at least {2 * _LEAST_FOR_SOBOL} samples."
            )
            return
        if len(y) > 1:
            (first, total), unexplained = sobol_indices(y[:, whole], self.seed), 0.0
        else:
            quantiles = self.inputs.transform(np.tile(_LEVELS[:, None], len(self.names)))
            x = self.x[whole]
            first, total, unexplained = chaos_indices(x, y[0, whole], quantiles, self.seed)
        method = "direct" if len(y) > 1 else "expansion"
        self.sobol[output] = Sobol(
            self._named(output, first), self._named(output, total), method, unexplained
        )
        self._check_width(what, first + total, _WIDE_SOBOL)
        if not whole.all():
            self.warnings.append(
                f"The {what} leave out {(~whole).sum()} samples with no value, and their "
                "intervals do not allow for that."
            )

    def _named(self, output: str, found: list[Estimate]) -> Named[Estimate]:
        every = dict(zip(self.names, found, strict=True))
        return Named((name, every[name]) for name in self._names(output))

    def _check_width(self, what: str, found: Sequence[Estimate], limit: float) -> None:
        widest = max(estimate.high - estimate.low for estimate in found)
        if widest > limit:
            self.warnings.append(
                f"The sample is too small for reliable {what}: an interval is {widest:.2f} wide. "
                "Take more samples."
            )
