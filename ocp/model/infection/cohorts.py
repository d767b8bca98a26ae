"""Fixed stages, in which those infected at one time move on together after a delay.

    E' = inc(t) - exp(-mu*tau)*inc(t - tau) - mu*E,    I' = exp(-mu*tau)*inc(t - tau) - gamma*I

Here I is fed by past incidence, not by E. So every copy of the incidence belongs in F, with its
sign, whichever of them the model calls new. R0 is then that of the model with the lags taken out.
"""

from __future__ import annotations

from collections import Counter

import casadi as ca

from ocp.model.equations import Equations
from ocp.numerics.batch import column
from ocp.numerics.inner_slopes import from_inside
from ocp.numerics.monomials import Monomials, Term

_ROUNDING = 1e-12


def undelayed(equations: Equations, expressions: ca.SX) -> ca.SX:
    """The expressions with the present value in the place of each delayed one."""
    if not equations.delays:
        return expressions
    present = column(equations.scope[delay.name] for delay in equations.delays)
    return ca.substitute(expressions, equations.delayed, present)


def copies_of_incidence(e: Equations, infected: list[int], new: ca.SX) -> tuple[ca.SX, ca.SX]:
    """For each infected state, the copies that enter it and those that leave it, beside `new`."""
    size = len(infected)
    entering, leaving = ca.SX.zeros(size), ca.SX.zeros(size)
    if not e.delays:
        return entering, leaving
    written = Monomials(column([new, e.f[infected]]), column([e.x, e.delayed]))
    declared = [term for row in written.rows[:size] for term in row]
    further = [
        (k, term)
        for k in range(size)
        for term in (Counter(written.rows[size + k]) - Counter(written.rows[k])).elements()
    ]
    values = [written.value(term) for term in (*declared, *(term for _, term in further))]
    now = Monomials(undelayed(e, column(values)), e.x)
    patterns = [term for row in now.rows[: len(declared)] for term in row]
    copies = [
        (k, term)
        for (k, term), row in zip(further, now.rows[len(declared) :], strict=True)
        if any(_is_copy(now, one, pattern) for one in row for pattern in patterns)
    ]
    staged = {k for k, term in copies if max(written.variables_of([term])) >= len(e.states)}
    for k, term in copies:
        if k in staged:
            (entering if term.coefficient > 0 else leaving)[k] += written.value(term)
    return entering, -leaving


def _is_copy(terms: Monomials, term: Term, pattern: Term) -> bool:
    """Whether the two hold the same states; and if only one state, the same parameters too."""
    ours, theirs = ([f for f in one.factors if terms.holds[f]] for one in (term, pattern))
    if ours != theirs or not ours:
        return False
    if len(terms.variables_of([term])) > 1:
        return True
    if list(pattern.factors) == theirs:
        return abs(abs(term.coefficient / pattern.coefficient) - 1) < _ROUNDING
    return not Counter(pattern.factors) - Counter(term.factors)


def with_lossless_stages(
    e: Equations, infected: list[int], incidence: ca.SX, f: ca.SX, v: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """F and V, where a stage that is left only after its delay has F/V = 0/0.

    The limit is the incidence times the length of the stage. That goes into F, and 1 into V.
    """
    names, f, v = [e.states[i] for i in infected], ca.SX(f), ca.SX(v)
    slopes = from_inside(ca.jacobian(incidence, e.delayed), column([e.x, e.delayed]))
    held = ca.SX(*f.shape)
    for k, delay in enumerate(e.delays):
        if delay.name in names:
            held[:, names.index(delay.name)] -= delay.lag * undelayed(e, slopes[:, k])
    lags = sum(delay.lag for delay in e.delays)
    for i in set(held.sparsity().row()):
        balanced = lags * ca.norm_1(f[i, :]) <= _ROUNDING * ca.sum2(held[i, :])
        lossless = ca.logic_and(balanced, ca.eq(v[i, i], 0))
        f[i, :] += lossless * held[i, :]
        v[i, i] += lossless
    return f, v
