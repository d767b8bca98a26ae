"""How an analysis refuses a model with something that it would ignore or misread."""

from __future__ import annotations

from typing import Literal

from ocp.formatting import first_few
from ocp.model.problem import Problem

Feature = Literal[
    "delays", "impulses", "rules", "no end", "levels", "values on dates", "limits on change"
]

_REMEDIES = {
    "delays": "Replace each delay by a chain of states, or leave it out.",
    "impulses": "Replace each impulse by its average rate, or remove [impulses].",
    "rules": "Remove each entry of [impulses] that has a `when`, or replace it by a control.",
    "no end": "Give `end` a number.",
    "levels": "Give the control a range in their place.",
    "limits on change": "Remove `change`, or make the control a state that a new control moves.",
    "values on dates": "Replace at(...) by a limit over a stretch of time.",
}


def refuse_features(problem: Problem, analysis: str, *features: Feature) -> None:
    """Raise a `ModelError` that names `analysis` and the first of `features` that the model has."""
    equations = problem.equations
    found = {
        "delays": list(equations.lagged),
        "impulses": list(dict.fromkeys(impulse.name for impulse in equations.impulses)),
        "rules": [rule.name for rule in equations.rules],
        "no end": ["end = inf"] * problem.tables.time.endless,
        "levels": [name for name, entry in problem.controls.items() if entry.levels],
        "limits on change": [equations.controls[i] for i in problem.numbers.changes],
        "values on dates": list(dict.fromkeys(one.name for one in problem.goals.dated)),
    }
    # Whatever cannot take an impulse at a known time cannot take one on a condition either.
    for feature in (*features, "rules") if "impulses" in features else features:
        if names := found[feature]:
            some = first_few(names, 3)[:200]
            raise problem.origin.error(
                (),
                f"{analysis} does not apply to a model with {feature} ({some}). "
                + _REMEDIES[feature],
            )
