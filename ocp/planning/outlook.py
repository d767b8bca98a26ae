"""Where the futures come from: scenarios, given values, or draws."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.ensembles.distributions import Inputs, read_inputs
from ocp.ensembles.sampling import draw
from ocp.ensembles.variants import Variants, settable
from ocp.errors import ModelError, check_count
from ocp.model.entry import Entry
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array
from ocp.rewriting.futures import Futures

SAMPLES, FRESH = 30, 200
MAX_FUTURES = 1000
MAX_FRESH = 100_000
_FRESH_SEED = 2**40  # added to the seed, so that no seed's fresh samples are another's futures


Values = dict[str, Named[Any]]  # by future, what it sets


def named_futures(problem: Problem, futures: Any) -> tuple[Futures, Values]:
    """The problem and the values of each scenario, or of each label's values."""
    futures = problem.scenarios if futures is None else futures
    futures = [futures] if isinstance(futures, str) else futures
    if not isinstance(futures, Iterable) or not 1 <= len(labels := list(futures)) <= MAX_FUTURES:
        raise ModelError(
            f"The futures cannot be used. Give 1 to {MAX_FUTURES} names of scenarios, or values "
            'by label: {"fast": {"beta": 0.4}}.'
        )
    cases = {}
    for label in labels:
        if isinstance(futures, Mapping):
            case = problem.with_values(futures[label])
        else:
            case = problem.scenario(label)
        if str(label) in cases:
            raise ModelError(f"The future '{label}' is given twice. Give it once.")
        cases[str(label)] = case
    changed = [name for name in problem if any(c[name] != problem[name] for c in cases.values())]

    def shown(entry: Entry) -> float | str:
        return entry.value if isinstance(entry.value, float) else str(entry)

    values: Values = {n: Named((k, shown(c[k])) for k in changed) for n, c in cases.items()}
    return cases, values


@dataclass(frozen=True)
class Draws:
    """The values of the futures and of the fresh samples, each (rows, names)."""

    variants: Variants
    planned: Array
    fresh: Array
    inputs: Inputs
    seed: int

    @classmethod
    def of(
        cls,
        problem: Problem,
        vary: Any,
        spread: float | None,
        samples: Any,
        fresh: Any,
        seed: int,
        method: str,
        tol: float,
    ) -> Draws:
        samples = SAMPLES if samples is None else samples
        fresh = FRESH if fresh is None else fresh
        check_count(samples, "samples", 2, MAX_FUTURES)
        check_count(fresh, "fresh", 0, MAX_FRESH)
        inputs = read_inputs(problem, vary, spread)
        names = settable(problem, inputs.names)
        later = draw(inputs, int(fresh), int(seed) + _FRESH_SEED) if fresh else np.empty(0)
        planned = draw(inputs, int(samples), int(seed))
        return cls(Variants(problem, names, method, tol), planned, later, inputs, int(seed))

    def further(self, number: int) -> Array:
        """Another batch of fresh samples, for each number from 1 on."""
        return draw(self.inputs, len(self.fresh), self.seed + (1 + number) * _FRESH_SEED)

    def futures(self) -> tuple[Futures, Values]:
        rows = {f"sample {i}": row for i, row in enumerate(self.planned.tolist(), 1)}
        names = self.variants.names
        values: Values = {n: Named(zip(names, row, strict=True)) for n, row in rows.items()}
        return {label: self.variants.make(row) for label, row in rows.items()}, values
