"""What a policy is made of: the controls, the impulses whose sizes are free, and the rules."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from ocp.model.equations import Equations
from ocp.model.events.schedule import occurrence_name
from ocp.model.numbers import Numbers
from ocp.named import normal_name

_PLUS = re.compile(r"\+(?![^\[]*\])")  # outside the brackets of a label


def levers(equations: Equations, numbers: Numbers) -> list[str]:
    """The names of those that leave the optimiser a choice."""
    movable = _own(equations, numbers.movable.tolist())
    sized = (one.name for name, one in equations.sizes.items() if name in equations.free)
    rules = (rule.name for rule in equations.rules if rule.lever)
    return [*(name for name in movable if movable[name]), *dict.fromkeys([*sized, *rules])]


def named_subset(name: str, free: Collection[str]) -> tuple[str, ...]:
    """Those of `free` in a name such as `u+v[65+]`; none if it holds anything else."""
    parts = tuple(normal_name(part) for part in _PLUS.split(name))
    return parts if all(part in free for part in parts) else ()


def switched_off(
    equations: Equations, numbers: Numbers, in_use: Collection[str] = ()
) -> dict[str, Any]:
    """The values that switch off all but those `in_use`, by names such as `u` and `p(1)`."""
    off: dict[str, Any] = {**_own(equations, numbers.off.tolist())}
    off |= {name: moving.off for name, moving in equations.ranges.items()}
    off = {name: value for name, value in off.items() if name not in in_use}
    least = np.clip(0.0, numbers.input_lower, numbers.input_upper)
    for name, i in zip(equations.free, equations.free_index, strict=True):
        if name in equations.sizes and equations.sizes[name].name not in in_use:
            off[name] = float(least[i])
    for rule in equations.rules:
        if rule.lever and rule.name not in in_use and occurrence_name(rule.name, 0) not in off:
            off[rule.name] = {"when": 0}
    return off


def _own(equations: Equations, values: list[float]) -> dict[str, float]:
    """The values by the user's controls, without those of the delayed values."""
    pairs = zip(equations.controls, values, strict=True)
    return {name: value for name, value in pairs if name not in equations.lagged}
