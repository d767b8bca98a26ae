"""The times at which a condition on time turns true, as formulas in the parameters.

They stay formulas, so that `--set` moves an event, switches it off, or reorders two of them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ocp.formulas.formula import COMPARISONS, FormulaError
from ocp.formulas.terms import TIME, ZERO, Term, apply, both, either, minus, negated

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
# What `t ? c` says of T, for t just before T, at T, and just after it. None is never, "" always.
_BEFORE = {"<": "<=", "<=": "<=", ">": ">", ">=": ">", "==": None, "!=": ""}
_AT = {sign: sign for sign in COMPARISONS}
_AFTER = {"<": "<", "<=": "<", ">": ">=", ">=": ">=", "==": None, "!=": ""}
_LATE = {">", "<=", "!="}  # at c, these still say what they said before it


class Rise(NamedTuple):
    """A trigger turns true if `condition` holds. A `late` one, like t > 10, does so just after."""

    time: Term
    condition: Term
    late: bool


def rises(trigger: Term, armed_at_start: bool) -> list[Rise]:
    """Each time at which `trigger` may turn true."""
    thresholds: dict[Term, set[str]] = {}  # with the signs that compare the time with them

    def noted(sign: str, threshold: Term) -> Term:
        thresholds.setdefault(threshold, set()).add(sign)
        return apply(sign, TIME, threshold)

    def holds(time: Term, signs: dict[str, str | None] | dict[str, str]) -> Term:
        def compared(sign: str, threshold: Term) -> Term:
            if other := signs[sign]:
                return apply(other, time, threshold)
            return ZERO if other is None else negated(ZERO)

        return _comparing(trigger, compared)

    _comparing(trigger, noted)
    found: dict[Term, Term] = {}
    for time in thresholds:
        before, at, after = (holds(time, signs) for signs in (_BEFORE, _AT, _AFTER))
        fires = either(
            both(apply(">", time, ZERO), negated(before), at),
            both(apply(">=", time, ZERO), negated(at), after),
        )
        # Two thresholds that have the same value make one event.
        repeats = (both(apply("==", time, other), found[other]) for other in found)
        if (fires := both(fires, *map(negated, repeats))) != ZERO:
            found[time] = fires
    late = {time for time, signs in thresholds.items() if signs <= _LATE}
    if armed_at_start and (at_once := holds(ZERO, _AT)) != ZERO:
        found[ZERO] = either(at_once, found.get(ZERO, ZERO))
        late.discard(ZERO)
    return [Rise(time, fires, time in late) for time, fires in found.items()]


def _comparing(term: Term, compared: Callable[[str, Term], Term]) -> Term:
    """The condition with `compared(sign, c)` for each part that says `t sign c`."""
    if "t" not in term.names:
        return term
    if term.kind in COMPARISONS and (solved := _solved(term.kind, *term.operands)):
        return compared(*solved)
    if term == TIME:
        raise FormulaError(
            "the times at which the trigger fires cannot be worked out. "
            "Compare the time itself with a number or a parameter, as in time >= 30."
        )
    operands = [_comparing(operand, compared) for operand in term.operands]
    if term.kind == "*" and ZERO in operands:
        return ZERO
    if term.kind == "max" and all(operand.is_number for operand in operands):
        return max(operands, key=lambda operand: float(operand.leaf))
    return apply(term.kind, *operands)


def _solved(sign: str, left: Term, right: Term) -> tuple[str, Term] | None:
    """`left sign right` as `t sign c`, if it is linear in t with a slope that is a number."""
    if "t" in right.names:
        return None if "t" in left.names else _solved(_MIRRORED[sign], right, left)
    if left == TIME:
        return sign, right
    timed = [operand for operand in left.operands if "t" in operand.names]
    rest = [operand for operand in left.operands if "t" not in operand.names]
    if len(timed) > 1:
        return None
    if left.kind == "neg":
        return _solved(_MIRRORED[sign], timed[0], apply("neg", right))
    if left.kind == "+":
        return _solved(sign, timed[0], minus(right, apply("+", *rest)))
    if left.kind == "*" or (left.kind == "/" and left.operands[0] is timed[0]):
        factor = apply("*", *rest)
        if factor.is_number and factor != ZERO:
            undone = apply("/" if left.kind == "*" else "*", right, factor)
            return _solved(sign if float(factor.leaf) > 0 else _MIRRORED[sign], timed[0], undone)
    return None
