"""Rules: impulses that happen each time a condition turns true, as in when = "I > high"."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca

from ocp.formulas.formula import FormulaError


class Rule(NamedTuple):
    """`condition` and `jump` are in t, x, u and p. `amount` is its size in p, if it has one.

    A condition that holds from the start has not turned true, unless the rule fires `at_start`.
    A `lever` is switched off by the strategies that leave it out. Each rule is one, unless the
    model has `[strategies]` and none of them names it.
    """

    name: str
    condition: ca.SX
    jump: ca.SX
    amount: ca.SX | None
    at_start: bool
    lever: bool


def checked_condition(condition: ca.SX, varying: ca.SX) -> ca.SX:
    """The expression, if it only ever jumps, as a comparison does."""
    if not ca.densify(ca.jtimes(condition, varying, ca.SX.ones(varying.numel()))).is_zero():
        raise FormulaError(
            '`when` is not a condition. Write a comparison, as in when = "I > high".'
        )
    return condition
