"""Delays of states that are solved for in logarithms.

With z = r·exp(y), as in `rewriting.logarithms`, a delayed z(t - lag) becomes r(t - lag)·exp(y(t -
lag)). So the logarithm y and all the shares r of the pool are delayed instead of z, and their
histories are transformed likewise.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi as ca

from ocp.formulas.lags import split_delayed
from ocp.model.equations import Equations
from ocp.model.events.delays import Delay
from ocp.numerics.batch import column
from ocp.rewriting.bolza import Bolza
from ocp.rewriting.delays.ties import delayed_columns
from ocp.rewriting.editing import substituted, with_equations
from ocp.rewriting.trajectory import Pool

_EMPTY = 1e-250  # stands for a total of 0 in a history


def with_delayed_pools(
    bolza: Bolza, before: Equations, pools: Sequence[Pool], original: Callable[[ca.SX], ca.SX]
) -> Bolza:
    """`bolza` has the new states but the delays of `before`. `original` gives the old states."""
    e, columns = bolza.equations, delayed_columns(bolza)
    pool_of = {before.states[i]: pool for pool in pools for i in pool.members}
    delays: list[tuple[str, ca.SX, Delay]] = []
    together: dict[tuple[Pool, str], list[int]] = {}
    for k, (name, delay) in enumerate(zip(e.controls[columns], e.delays, strict=True)):
        if delay.name in pool_of:
            time = (split_delayed(name) or (name, name))[1]
            together.setdefault((pool_of[delay.name], time), []).append(k)
        else:
            delays.append((name, e.delayed[k], delay))

    values = ca.vertsplit(e.delayed)
    for (pool, time), found in together.items():
        given = {before.states.index(e.delays[k].name): k for k in found}
        # A member that is not delayed itself may have any history.
        past = [
            e.delays[given[i]].history if i in given else before.initial[i] for i in pool.members
        ]
        total = ca.fmax(ca.dot(ca.SX(pool.weights), column(past)), _EMPTY)
        histories = [ca.log(total), *ca.vertsplit(column(past) / total)[1:]]
        earlier = ca.vertsplit(e.x)
        for i, history in zip(pool.members, histories, strict=True):
            name = f"{e.states[i]} at {time}"
            earlier[i] = ca.SX.sym(name)
            delays.append((name, earlier[i], Delay(e.states[i], e.delays[found[0]].lag, history)))
        states = original(column(earlier))
        for i, k in given.items():
            values[k] = states[i]

    names, symbols, described = zip(*delays, strict=True)
    u = ca.vertsplit(e.u)
    return with_equations(
        substituted(bolza, e.delayed, column(values)),
        delays=described,
        delayed=column(symbols),
        controls=(*e.controls[: columns.start], *names, *e.controls[columns.stop :]),
        u=column([*u[: columns.start], *symbols, *u[columns.stop :]]),
    )
