"""The spectral radius of F V⁻¹ in SymPy, arranged as a paper would print it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import combinations

import numpy as np
import sympy

from ocp.formulas.formula import FormulaError
from ocp.symbolic.simplifying import simplify, size

_MOST_WORK = 4000  # names and numbers in a formula
_MOST_CRAMER = 16  # entries of V that are not 0


def small(expr: sympy.Expr) -> sympy.Expr:
    """The expression, unless it is too large to work with."""
    if size(expr) > _MOST_WORK:
        raise FormulaError("too large")
    return expr


def radius(f: sympy.Matrix, v: sympy.Matrix, values: Mapping[sympy.Expr, float]) -> sympy.Expr:
    """The largest of the strains' radii, each that of a block of rank 1 or 2.

    Brackets are turned so as to be positive at `values`. Raises `FormulaError` for a higher rank.
    """
    rng = np.random.default_rng(0)
    names = sorted(f.free_symbols | v.free_symbols, key=str)
    point = {name: sympy.Float(rng.uniform(0.1, 0.4)) for name in names}
    f_at, v_at = (np.array(m.xreplace(point), dtype=float) for m in (f, v))
    # Sums such as mu + gamma are hidden, so that they come out as they were typed.
    hidden: dict[sympy.Expr, sympy.Expr] = {}

    def hide(entry: sympy.Expr) -> sympy.Expr:
        if entry.is_Mul or entry.is_Pow:
            return entry.func(*map(hide, entry.args))
        if entry.is_Add and all(term.could_extract_minus_sign() for term in entry.args):
            return -hide(-entry)
        return hidden.setdefault(entry, sympy.Dummy()) if entry.args else entry

    f, v = f.applyfunc(hide), v.applyfunc(hide)
    shown = {dummy: entry for entry, dummy in hidden.items()}

    def show(expr: sympy.Expr) -> sympy.Expr:
        return positive_brackets(expr.xreplace(shown), values)

    born = [i for i in range(f.rows) if any(entry != 0 for entry in f.row(i))]
    if not born:
        return sympy.S.Zero
    k = _generations(f, v, born, show)
    k_at = (f_at @ np.linalg.inv(v_at))[np.ix_(born, born)]
    radii = []
    for block in k.strongly_connected_components():
        part, numbers = k[block, block], k_at[np.ix_(block, block)]
        rank = np.linalg.matrix_rank(numbers, 1e-11 * np.abs(numbers).max())
        if rank > 2:
            raise FormulaError("no closed form")
        radii.append(_root(part, int(rank), show))
    radii = [one for one in radii if one != 0] or [sympy.S.Zero]
    radii = [without_abs(one, values) for one in radii]
    return sympy.Max(*radii, evaluate=False) if len(set(radii)) > 1 else radii[0]


Show = Callable[[sympy.Expr], sympy.Expr]


def _generations(f: sympy.Matrix, v: sympy.Matrix, born: list[int], show: Show) -> sympy.Matrix:
    """F V⁻¹ among the states in which infection starts."""
    stay = v.LUsolve(sympy.eye(v.rows)[:, born], iszerofunc=lambda e: small(e) == 0)
    # Where people move back and forth, elimination nests fractions, and determinants are shorter.
    circular = any(len(block) > 1 for block in v.strongly_connected_components())
    cramer = circular and len(v.values()) <= _MOST_CRAMER

    def entry(i: int, j: int) -> sympy.Expr:
        row = [(n, f[born[i], n]) for n in range(f.rows) if f[born[i], n] != 0]
        forms = []
        if cramer:
            above = sum(gain * v.cofactor(born[j], n, method="laplace") for n, gain in row)
            forms.append(simplify(small(above)) / simplify(small(v.det(method="laplace"))))
        forms.append(sum((simplify(small(gain * stay[n, j])) for n, gain in row), sympy.S.Zero))
        return min(forms, key=lambda form: size(show(form)))

    return sympy.Matrix(len(born), len(born), entry)


def _root(k: sympy.Matrix, rank: int, show: Show) -> sympy.Expr:
    def root(square: sympy.Expr) -> sympy.Expr:
        return sympy.sqrt(show(square), evaluate=False)  # or SymPy takes factors out of it

    trace = sympy.factor_terms(small(k.trace()))
    if rank < 2:
        return show(trace)
    pairs = list(combinations(range(k.rows), 2))
    cycles = sum(k[i, j] * k[j, i] for i, j in pairs)
    if trace == 0:
        return root(sympy.factor_terms(small(cycles)))
    square = trace**2 - 4 * sum(k[i, i] * k[j, j] for i, j in pairs)
    if k.rows == 2:
        square = (k[0, 0] - k[1, 1]) ** 2
    return show(trace) / 2 + root(square + 4 * cycles) / 2


def positive_brackets(expr: sympy.Expr, values: Mapping[sympy.Expr, float]) -> sympy.Expr:
    """With each bracket of a product positive: beta*(1 - u), and not -beta*(u - 1)."""
    return _positive_brackets(expr, _inwards(values))


def _inwards(values: Mapping[sympy.Expr, float]) -> dict[sympy.Expr, sympy.Expr]:
    """Each value moved a little, so that 1 - u has a sign even where u is 1."""
    return {name: sympy.Float(0.999 * value + 1e-9) for name, value in values.items()}


def without_abs(expr: sympy.Expr, values: Mapping[sympy.Expr, float]) -> sympy.Expr:
    """SymPy takes b² out of a root as |b|, although the sign of b is known."""
    near = _inwards(values)
    signs = {
        part: sympy.sign(part.args[0].xreplace(near)) * part.args[0]
        for part in expr.atoms(sympy.Abs)
        if part.free_symbols <= near.keys()
    }
    return expr.xreplace(signs)


def _positive_brackets(expr: sympy.Expr, values: Mapping[sympy.Expr, sympy.Expr]) -> sympy.Expr:
    if expr.is_Add:
        return sympy.Add(*(_positive_brackets(term, values) for term in expr.args))
    if not expr.is_Mul:
        return expr
    factors = []
    for factor in expr.args:
        base, power = factor.as_base_exp()
        if base.is_Add and power.is_Integer:
            if base.xreplace(values).is_negative:
                base = -base
                factors.append(sympy.S.NegativeOne**power)
            factor = _positive_brackets(base, values) ** power
        factors.append(factor)
    return sympy.Mul(*factors)
