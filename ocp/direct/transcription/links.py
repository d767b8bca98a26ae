"""The constraints that link the states across an impulse.

A break with impulses has two unknown states, x⁻ at the end of one interval and x⁺ at the start of
the next, and the rows reset(x⁻, w) - x⁺ = 0, where w are the free inputs. Their multipliers are the
costates just after the impulse.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.direct.nlp.layout import Element
from ocp.direct.nlp.program import Program
from ocp.direct.transcription.mesh import Integers
from ocp.numerics.batch import Array, column
from ocp.numerics.cache import built_once
from ocp.rewriting.bolza import Bolza
from ocp.rewriting.resets import Group, Resets, reset_of


def add_links(
    program: Program,
    resets: Resets,
    x: Integers,
    w: Integers,
    scale: Array,
    states: Array,
    costates: Array | float,
) -> None:
    """Give each interval that starts with impulses a first state of its own, in `x`.

    `x` is (intervals, steps + 1, states). The scales and the guesses at the starts of the
    intervals are (intervals, states).
    """
    k = list(resets.groups)
    x[k, 0] = program.variables(states[k], scale[k])
    inputs, outputs = program.block(_element(resets.bolza, tuple(resets.groups.values())), 1)
    program.feed(inputs[0], np.append(x[np.subtract(k, 1), -1], w))
    rows = program.rows(scale[k], multiplier=np.broadcast_to(costates, scale.shape)[k])
    program.gather(rows, outputs.reshape(rows.shape))
    program.linear(rows, x[k, 0], -1.0)


@built_once
def _element(bolza: Bolza, groups: tuple[Group, ...]) -> Element:
    """(the states before each break, the free inputs) -> the states after."""
    e = bolza.equations
    before = [ca.SX.sym("before", len(e.states)) for _ in groups]
    after = column(reset_of(bolza, group)(x, e.p) for group, x in zip(groups, before, strict=True))
    return Element(column([*before, e.w]), column([]), e.fixed, after)
