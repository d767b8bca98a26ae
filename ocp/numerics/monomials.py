"""CasADi expressions multiplied out, so that a term can be recognised wherever it is written.

(1 - u)*beta*S*(I + A)/N has two terms. A factor is a symbol, or a node that is not opened: a
function, a divisor, or a difference such as 1 - u that holds none of the `variables`. Equal factors
have one number. Terms of opposite sign are not cancelled.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import casadi as ca

from ocp.numerics.batch import column

_MOST_TERMS = 64  # into which a product is opened; nested brackets multiply their number
_MOST_FACTORS = 32  # of a term; a square of a square doubles them
_LONGEST_SUM = 4096  # a sum that is added to itself doubles, too


class Term(NamedTuple):
    """A number times factors, which are sorted positions in `Monomials.factors`."""

    coefficient: float
    factors: tuple[int, ...]


class Monomials:
    """`rows` has the terms of each expression.

    For each of `factors`, `holds` has the positions of the `variables` that appear in it.
    `divisors` are the factors of the form 1/(...).
    """

    def __init__(self, expressions: ca.SX, variables: ca.SX) -> None:
        self.factors: list[ca.SX] = ca.vertsplit(variables)
        self.holds = [frozenset([i]) for i in range(len(self.factors))]
        self.divisors: set[int] = set()
        self._numbers: dict[Hashable, int] = {
            x.element_hash(): i for i, x in enumerate(self.factors)
        }
        self.rows: list[list[Term]] = [[] for _ in range(expressions.numel())]
        symbols = ca.symvar(expressions)
        function = ca.Function("terms", [column(symbols)], [ca.densify(expressions)])
        self._nodes, work = function.instructions_sx(), dict[int, "_Value"]()
        for k in range(function.n_instructions()):
            code, reads = function.instruction_id(k), function.instruction_input(k)
            writes = function.instruction_output(k)
            if code == ca.OP_OUTPUT:
                self.rows[writes[1]] = work[reads[0]].terms
            elif code == ca.OP_INPUT:
                symbol = symbols[reads[1]]
                work[writes[0]] = _Value(self._factor(symbol.element_hash(), symbol, []), k)
            elif code == ca.OP_CONST:
                number = function.instruction_constant(k)
                work[writes[0]] = _Value([Term(number, ())] * bool(number), k)
            elif code == ca.OP_CALL:  # a look-up in a series
                called = self._nodes[k]
                for i, place in enumerate(writes):
                    node = called.get_output(i) if called.is_call() else called
                    work[place] = _Value(self._factor((code, k, i), node, []), k)
            else:
                work[writes[0]] = _Value(self._opened(code, [work[i] for i in reads], k), k)

    def variables_of(self, terms: Sequence[Term]) -> frozenset[int]:
        """The positions of the variables that appear in these terms."""
        return frozenset().union(*(self.holds[f] for term in terms for f in term.factors))

    def value(self, term: Term) -> ca.SX:
        """A term as an expression."""
        product = ca.SX(term.coefficient)
        for factor in term.factors:
            product *= self.factors[factor]
        return product

    def _opened(self, code: int, operands: list[_Value], k: int) -> list[Term]:
        a, b = operands[0], operands[-1]
        if code in (ca.OP_ADD, ca.OP_SUB) and len(a.terms) + len(b.terms) <= _LONGEST_SUM:
            return a.terms + _scaled(b.terms, 1 if code == ca.OP_ADD else -1)
        if code in (ca.OP_NEG, ca.OP_TWICE):
            return _scaled(a.terms, -1 if code == ca.OP_NEG else 2)
        if code in (ca.OP_MUL, ca.OP_SQ, ca.OP_DIV):
            right = self._inverse(b) if code == ca.OP_DIV else self._bracket(b)
            terms = [
                Term(x.coefficient * y.coefficient, tuple(sorted(x.factors + y.factors)))
                for x in self._bracket(a)
                for y in right
            ]
            if len(terms) <= _MOST_TERMS and all(len(t.factors) <= _MOST_FACTORS for t in terms):
                return terms
        key = (code, *(tuple(sorted(operand.terms)) for operand in operands))
        return self._factor(key, self._nodes[k], [t for one in operands for t in one.terms])

    def _bracket(self, value: _Value) -> list[Term]:
        """The terms with which a sum enters a product."""
        terms = value.terms
        mixed = len({term.coefficient > 0 for term in terms}) > 1
        if len(terms) > _MOST_TERMS or (mixed and not self.variables_of(terms)):
            return self._factor(tuple(sorted(terms)), self._nodes[value.node], terms)
        return terms

    def _inverse(self, value: _Value) -> list[Term]:
        terms = value.terms
        if len(terms) == 1 and not terms[0].factors:
            return [Term(1 / terms[0].coefficient, ())]
        if len(terms) == 1 and len(terms[0].factors) == 1 and terms[0].coefficient == 1:
            node = self.factors[terms[0].factors[0]]
        else:
            node = self._nodes[value.node]
        inverse = self._factor((ca.OP_INV, tuple(sorted(terms))), 1 / node, terms)
        self.divisors.update(inverse[0].factors)
        return inverse

    def _factor(self, key: Hashable, node: ca.SX, inside: list[Term]) -> list[Term]:
        if key not in self._numbers:
            self._numbers[key] = len(self.factors)
            self.factors.append(node)
            self.holds.append(self.variables_of(inside))
        return [Term(1.0, (self._numbers[key],))]


class _Value(NamedTuple):
    """The terms of the instruction at the position `node`."""

    terms: list[Term]
    node: int


def _scaled(terms: list[Term], by: float) -> list[Term]:
    return terms if by == 1 else [Term(by * term.coefficient, term.factors) for term in terms]
