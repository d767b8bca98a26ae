"""A formula as data: a list of steps, each an operation on the results of earlier ones.

Text is parsed into this form and Python functions are traced into it, so every formula can be
pickled, saved and read back without running anything. The list is flat, so no walk recurses.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import casadi as ca

# ("number", 2.0), ("name", "S"), or an operation and the positions of its operands: ("*", 0, 1).
Step = tuple[Any, ...]
Operations = Mapping[str, Callable[..., Any]]

CONSTANTS = {"pi": math.pi, "π": math.pi}
AGGREGATES = ("integral", "initial", "final", "peak", "at")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_UNARY = (
    *("exp", "log", "sqrt", "floor", "ceil"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
# Reached only by tracing a Python function.
_TRACED = ("sign", "erf", "erfinv", "log1p", "expm1")

FUNCTIONS = {
    **dict.fromkeys((*_UNARY, "abs", *AGGREGATES), 1),
    **{"at": 2, "atan2": 2, "min": 2, "max": 2, "if": 3},
}
ARITY = {
    **FUNCTIONS,
    **dict.fromkeys(("neg", *_TRACED), 1),
    **dict.fromkeys(("+", "-", "*", "/", "^", "and", "fmod", *COMPARISONS), 2),
}

# CasADi's codes for our operations. Its operators take seven times as long as `SX.binary`.
CODES = {
    **{"+": ca.OP_ADD, "-": ca.OP_SUB, "*": ca.OP_MUL, "/": ca.OP_DIV, "^": ca.OP_POW},
    **{"<": ca.OP_LT, "<=": ca.OP_LE, "==": ca.OP_EQ, "!=": ca.OP_NE, "and": ca.OP_AND},
    **{"neg": ca.OP_NEG, "abs": ca.OP_FABS, "min": ca.OP_FMIN, "max": ca.OP_FMAX},
    **{name: getattr(ca, f"OP_{name.upper()}") for name in (*_UNARY, *_TRACED, "atan2", "fmod")},
}
CASADI: Operations = {
    **{
        name: partial(ca.SX.unary if ARITY[name] == 1 else ca.SX.binary, code)
        for name, code in CODES.items()
    },
    **{"number": ca.SX, ">": ca.gt, ">=": ca.ge, "if": ca.if_else},
}


class FormulaError(Exception):
    """A fault in one formula. Whoever knows where the formula stands makes it a `ModelError`."""


@dataclass(frozen=True)
class Formula:
    """`steps` compute the value, which is the last one's. `text` is None for a Python function."""

    steps: tuple[Step, ...]
    text: str | None = None

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names used, in order of appearance."""
        return tuple(dict.fromkeys(step[1] for step in self.steps if step[0] == "name"))

    def results(self, values: Mapping[str, Any], operations: Operations = CASADI) -> list[Any]:
        """The result of every step, in the arithmetic that `operations` gives."""
        results: list[Any] = []
        for kind, *operands in self.steps:
            if kind == "number":
                results.append(operations["number"](operands[0]))
            elif kind == "name":
                name = operands[0]
                known = name in values
                results.append(values[name] if known else operations["number"](CONSTANTS[name]))
            elif kind in operations:
                results.append(operations[kind](*[results[i] for i in operands]))
            else:
                raise FormulaError(
                    f"{kind}(...) cannot stand here. It belongs in the objective or a constraint."
                )
        return results

    def evaluate(self, values: Mapping[str, Any], operations: Operations = CASADI) -> Any:
        """The formula's value, given one for each of its names."""
        return self.results(values, operations)[-1]

    def number(self, values: Mapping[str, float]) -> float:
        """The value as a float. An overflow gives infinity, never an exception."""
        return float(self.evaluate({n: ca.SX(values[n]) for n in self.names if n in values}))

    def __str__(self) -> str:
        return self.text or f"a Python function of {', '.join(self.names) or 'nothing'}"

    def __repr__(self) -> str:
        return f"Formula({str(self)!r})"


def constant(value: float) -> Formula:
    """A number as a formula."""
    return Formula((("number", float(value)),), repr(float(value)))


def combined(function: str, formulas: Sequence[Formula]) -> Formula:
    """A function of two values, such as min, applied to all the formulas in turn."""
    steps: list[Step] = []
    for formula in formulas:
        before = len(steps)
        for kind, *operands in formula.steps:
            leaf = kind in ("number", "name")
            steps.append((kind, *(operands if leaf else (before + i for i in operands))))
        if before:
            steps.append((function, before - 1, len(steps) - 1))
    return Formula(tuple(steps))


def to_steps(formula: Formula) -> list[list[Any]]:
    """The steps as strict JSON can hold them: an infinite number is written as text."""
    return [
        [kind, str(rest[0])] if kind == "number" and math.isinf(rest[0]) else [kind, *rest]
        for kind, *rest in formula.steps
    ]


def from_steps(steps: Any) -> Formula:
    """Rebuild a traced formula from a saved file, trusting nothing in it."""
    damaged = FormulaError("the saved steps of this formula are damaged. Save it again.")

    def checked(position: int, step: Any) -> Step:
        match step:
            case ["name", str(name)]:
                return ("name", name)
            case ["number", "inf" | "-inf" as word]:
                return ("number", float(word))
            case ["number", int(value) | float(value)] if abs(value) <= sys.float_info.max:
                return ("number", float(value))
            case [str(kind), *operands] if ARITY.get(kind) == len(operands):
                if all(type(i) is int and 0 <= i < position for i in operands):
                    return (kind, *operands)
        raise damaged

    if not (isinstance(steps, list | tuple) and steps):
        raise damaged
    return Formula(tuple(checked(position, step) for position, step in enumerate(steps)))
