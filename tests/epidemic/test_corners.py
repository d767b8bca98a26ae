"""A guard against negative values changes nothing where no value is negative."""

import numpy as np
import pytest

import ocp

GUARDS = [
    "beta*S*max(I, 0)",
    "max(0, beta*S*I)",
    "if(I > 0, beta*S*I, 0)",
    "if(I <= 0, 0, beta*max(S, 0)*I)",
    "(I > 0)*beta*S*abs(I)",
    "beta*S*min(max(I, 0), 1)",
    "-beta*S*min(-I, 0)",
]


def sirs(incidence, waning="0.1*R"):
    return ocp.Problem(
        time={"end": 50},
        parameters={"beta": 0.24, "gamma": 0.15, "mu": 0.01},
        states={"S": 0.999, "I": 0.001, "R": 0},
        flows={"-> S": "mu", "S -> I": incidence, "I -> R": "gamma*I", "R -> S": waning}
        | {f"{x} ->": f"mu*{x}" for x in "SIR"},
        epidemic={"infected": ["I"]},
    )


@pytest.mark.parametrize("incidence", GUARDS)
def test_r0_and_its_formula_are_those_of_the_unguarded_model(incidence):
    found = ocp.r0(sirs(incidence))
    assert found.r0 == pytest.approx(1.5, rel=1e-12)
    assert found.indices["gamma"] == pytest.approx(-0.15 / 0.16)
    assert found.formula.startswith("beta")
    empty = ocp.simulate(sirs(incidence).with_values(S=1, I=0))
    assert ocp.effective_r(empty, t=0).r == pytest.approx([1.5])


def test_so_are_the_eigenvalues_and_the_bifurcation():
    guarded, plain = sirs("if(I > 0, beta*S*I, 0)", "0.1*max(R, 0)"), sirs("beta*S*I")
    free = ocp.equilibria(guarded, starts=20)[0]
    assert np.allclose(free.eigenvalues, [0.08, -0.01, -0.11])
    ours, theirs = (ocp.bifurcation(one, "beta", (0.15, 0.17)) for one in (guarded, plain))
    assert (ours.a, ours.b) == pytest.approx((theirs.a, theirs.b))
