"""A small proximal term, Σ weight · ((v - guess) / scale)², added to the objective.

It regularises unknowns v that the objective may leave undetermined, such as the time of a junction,
or a singular control where the objective is flat. Without it IPOPT would not converge, or the
control would oscillate. The term is far below the tolerance, and each solve is centred on the last
solution, so it does not move a well-determined optimum.
"""

from __future__ import annotations

import casadi as ca

from ocp.direct.nlp.layout import Element
from ocp.direct.nlp.program import OBJECTIVE, Program
from ocp.numerics.batch import Array, column
from ocp.numerics.cache import built_once
from ocp.rewriting.bolza import Bolza


def add_damping(
    program: Program, bolza: Bolza, unknowns: Array, centres: Array, scales: Array, weights: Array
) -> Array:
    """Add weights·((unknowns - centres)/scales)² to the objective. Returns the outputs of that."""
    inputs, outputs = program.block(square(bolza), len(unknowns))
    program.feed(inputs[:, 0], unknowns, weights**0.5 / scales)
    program.offset(inputs[:, 0], -(weights**0.5) * centres / scales)
    program.gather(OBJECTIVE, outputs[:, 0])
    return outputs[:, 0]


@built_once
def square(bolza: Bolza) -> Element:
    """The element that squares its one input."""
    z = ca.SX.sym("z")
    return Element(z, column([]), bolza.equations.fixed, z**2)
