"""libSBML's syntax trees to terms, with the file's functions written out."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import libsbml

from ocp.formulas import terms
from ocp.formulas.formula import COMPARISONS, FormulaError
from ocp.formulas.terms import ONE, TIME, ZERO, Term, apply, minus, number

_AVOGADRO = 6.02214179e23  # as SBML Level 3 fixes it
_UNDEFINED = apply("/", ZERO, ZERO)
_CONSTANTS = {
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_NAME_AVOGADRO: number(_AVOGADRO),
    libsbml.AST_CONSTANT_E: apply("exp", ONE),
    libsbml.AST_CONSTANT_PI: number(math.pi),  # `pi` may be a name of the model
    libsbml.AST_CONSTANT_TRUE: ONE,
    libsbml.AST_CONSTANT_FALSE: ZERO,
}
_SIGNS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}


def _inverse(x: Term) -> Term:
    return apply("/", ONE, x)


def _truncated(x: Term) -> Term:
    return apply("if", apply("<", x, ZERO), apply("ceil", x), apply("floor", x))


def _truth(x: Term) -> Term:
    """0 or 1. Level 3 lets any number but 0 stand for true."""

    def is_condition(term: Term) -> bool:
        if term.kind == "+":
            first, second, *more = term.operands
            return first == ONE and not more and is_condition(apply("neg", second))
        if term.kind in ("*", "max"):
            return all(map(is_condition, term.operands))
        return term.kind in COMPARISONS

    return x if is_condition(x) else apply("!=", x, ZERO)


def _chain(sign: str, *operands: Term) -> Term:
    return terms.both(*(apply(sign, *pair) for pair in pairwise(operands)))


def _piecewise(*operands: Term) -> Term:
    result = operands[-1] if len(operands) % 2 else _UNDEFINED
    for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
        result = apply("if", _truth(condition), value, result)
    return result


def _of_inverse(function: str, x: Term) -> Term:
    return _FUNCTIONS[function](_inverse(x))


def _inverse_of(function: str, x: Term) -> Term:
    return _inverse(apply(function, x))


_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
_RECIPROCALS |= {f"{key}h": f"{other}h" for key, other in _RECIPROCALS.items()}
# By MathML's names.
_FUNCTIONS: dict[str, Callable[..., Term]] = {
    **{f: partial(apply, f) for f in ("exp", "abs", "floor", *_RECIPROCALS.values())},
    **{f"arc{f}": partial(apply, f"a{f}") for f in _RECIPROCALS.values()},
    **{f: partial(_inverse_of, other) for f, other in _RECIPROCALS.items()},
    **{f"arc{f}": partial(_of_inverse, f"arc{other}") for f, other in _RECIPROCALS.items()},
    **{f: partial(_chain, sign) for f, sign in _SIGNS.items()},
    **{"plus": partial(apply, "+"), "times": partial(apply, "*"), "divide": partial(apply, "/")},
    **{"power": partial(apply, "^"), "ln": partial(apply, "log"), "piecewise": _piecewise},
    "ceiling": partial(apply, "ceil"),
    "minus": lambda a, b=None: apply("neg", a) if b is None else minus(a, b),
    "min": lambda *xs: reduce(partial(apply, "min"), xs),
    "max": lambda *xs: reduce(partial(apply, "max"), xs),
    "log": lambda base, x: apply("/", apply("log", x), apply("log", base)),
    "root": lambda n, x: apply("sqrt", x) if n == number(2) else apply("^", x, _inverse(n)),
    "quotient": lambda a, b: _truncated(apply("/", a, b)),
    "rem": lambda a, b: minus(a, apply("*", b, _truncated(apply("/", a, b)))),
    "and": lambda *xs: terms.both(*map(_truth, xs)),
    "or": lambda *xs: terms.either(*map(_truth, xs)),
    "xor": lambda *xs: reduce(partial(apply, "!="), map(_truth, xs), ZERO),
    "not": lambda x: terms.negated(_truth(x)),
    "implies": lambda a, b: terms.either(terms.negated(_truth(a)), _truth(b)),
}
_SYMBOLS = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}


class MathReader:
    """Reads the formulas of one model."""

    def __init__(self, model: Any) -> None:
        self._definitions = {f.getId(): f for f in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Term | None] = {}  # None while one is being read

    def term(self, node: Any, scope: Mapping[str, Term]) -> Term:
        """`scope` gives the meaning of each of the file's names."""
        if node is None:
            raise FormulaError("the formula is missing. Add it.")
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            if math.isnan(node.getValue()):
                return _UNDEFINED
            if math.isinf(node.getValue()):
                return apply("/", number(math.copysign(1, node.getValue())), ZERO)
            if kind == libsbml.AST_REAL_E:  # multiplying it out would round twice
                return number(float(Decimal(repr(node.getMantissa())).scaleb(node.getExponent())))
            return number(node.getValue())
        if kind == libsbml.AST_NAME:
            if node.getName() not in scope:
                raise FormulaError(f"'{node.getName()[:60]}' is not defined. Define it.")
            return scope[node.getName()]
        operands = [self.term(child, scope) for child in _children(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), operands)
        function = _SYMBOLS.get(kind) or node.getOperatorName() or node.getName()
        if function not in _FUNCTIONS:
            raise FormulaError(f"the function '{function}' is not supported. Write it out.")
        if not node.hasCorrectNumberArguments() or (function in ("min", "max") and not operands):
            raise FormulaError(f"'{function}' cannot take {len(operands)} operand(s). Correct it.")
        return _FUNCTIONS[function](*operands)

    def condition(self, node: Any, scope: Mapping[str, Term]) -> Term:
        """A formula whose value is 0 or 1."""
        return _truth(self.term(node, scope))

    def _call(self, function: str, operands: list[Term]) -> Term:
        if function not in self._definitions:
            raise FormulaError(f"the function '{function[:60]}' is not defined. Define it.")
        definition = self._definitions[function]
        count = definition.getNumArguments()
        if count != len(operands):
            raise FormulaError(f"'{function}' takes {count} argument(s), not {len(operands)}.")
        if function not in self._bodies:
            self._bodies[function] = None
            # Arguments go by their positions, since one may well be called t.
            scope = {definition.getArgument(i).getName(): terms.name(str(i)) for i in range(count)}
            self._bodies[function] = self.term(definition.getBody(), scope)
        if (body := self._bodies[function]) is None:
            raise FormulaError(f"the function '{function}' calls itself. Write it out.")
        if body == _UNDEFINED:  # how COPASI exports a derivative or a random draw
            raise FormulaError(f"the function '{function}' has no formula, only NaN. Give it one.")
        return body.replacing(lambda key: TIME if key == "t" else operands[int(key)])


def _children(node: Any) -> list[Any]:
    """The operands. A long sum or product is stored as nested pairs, and is undone by a loop."""
    kind, found, waiting = node.getType(), [], [node]
    while waiting:
        part = waiting.pop()
        if part is node or (part.getType() == kind in (libsbml.AST_PLUS, libsbml.AST_TIMES)):
            waiting += map(part.getChild, reversed(range(part.getNumChildren())))
        else:
            found.append(part)
    return found
