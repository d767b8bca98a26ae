"""The way back of each rewrite undoes it."""

import numpy as np
import pytest
from support import sir

import ocp
from ocp.rewriting.chain import REWRITES, Chain
from ocp.rewriting.rounding import excursions
from ocp.rewriting.standard import standard_form

NEW = "(1 - u)*beta*S*I"
CASES = {
    "Rounding": lambda: sir(dynamics={"S": f"-{NEW}", "I": f"{NEW} - gamma*I - 0.1*min(I, 0.005)"}),
    "Shifts": lambda: sir(
        dynamics={"S": "-(1 - u(t - 4))*beta*S*I", "I": "(1 - u(t - 4))*beta*S*I - gamma*I"}
    ),
    "Window": lambda: sir("integral(0.01 + I + w*u^2) + 50*final(I)", end=[20, 150]),
    "DelayedValues": lambda: sir(
        dynamics={"S": f"-{NEW}", "I": "(1 - u)*beta*S*I(t - 2) - gamma*I"}
    ),
    "SafeRoots": lambda: sir(
        states={"S": 0.99, "I": 0.01, "R": 0},
        dynamics={"S": f"-{NEW} + 0.001*R^0.5", "I": f"{NEW} - gamma*I", "R": "gamma*I"},
    ),
    "Hinges": lambda: sir("integral(I + if(u < 0.3, 0.01*u, 0.06*u - 0.015))"),
    "Corners": lambda: sir("integral(I + w*u^2 + 3*max(I - 0.06, 0))"),
    "Segments": lambda: sir("integral(I + 0.01*u + 0.05*max(u - 0.3, 0))"),
    "Offsets": lambda: sir(
        states={"S": 1, "I": 0},
        dynamics={"S": f"-{NEW}", "I": f"{NEW} - gamma*I + if(5 < t < 6, 1e-7, 0)"},
    ),
    "Logarithms": lambda: sir(states={"S": 1 - 1e-6, "I": 1e-6}),
}


@pytest.mark.parametrize("rewrite", REWRITES, ids=lambda rewrite: rewrite.__name__)
def test_the_way_back_undoes_it(rewrite):
    problem = CASES[rewrite.__name__]()
    form, before = standard_form(problem), ocp.solve(problem, tol=1e-4).trajectory
    times = before.inputs if rewrite.__name__ == "Window" else None
    widths = tuple(0.1 * excursions(form, before)) if rewrite.__name__ == "Rounding" else ()
    chain = Chain(form, before.pools, segments=True, shifts=True, times=times, widths=widths)
    assert any(isinstance(step, rewrite) for step in chain.steps)
    after = chain.back(chain.forward(before))
    t = np.linspace(*before.breaks[[0, -1]], 41)[:-1] + 0.123
    assert after.inputs == pytest.approx(before.inputs)
    for part in ("states", "controls", "costates"):
        ours, theirs = (getattr(one, part)(t) for one in (after, before))
        assert ours == pytest.approx(theirs, abs=2e-3 * np.abs(theirs).max())


@pytest.mark.parametrize(
    "formula",
    [
        "abs(I - 0.02)",
        "max(I, 0.02)",
        "min(0.02, I)",
        "if(I > 0.02, I, 0.02)",
        "if(0.02 < I < 9, I, 0.02)",
    ],
)
def test_a_rounded_corner_is_exact_further_out_and_smooth_within(formula):
    problem = sir(f"integral({formula} + u^2)")
    form = standard_form(problem)
    scales = excursions(form, ocp.simulate(problem).trajectory)
    rounded = Chain(form, (), slacks=False, widths=tuple(0.001 * (scales > 0))).form
    infected = np.linspace(0.015, 0.025, 1001)
    at = 0 * infected, np.column_stack([infected, infected]), [0.0], form.numbers.inputs
    exact, smooth = (one.bolza.along(*at)[1][:, 0] for one in (form, rounded))
    far = np.abs(infected - 0.02) > 0.001
    assert smooth[far] == pytest.approx(exact[far], abs=1e-15)
    assert np.abs(smooth - exact).max() < 0.001
    assert np.abs(np.diff(smooth, 2)).max() < np.abs(np.diff(exact, 2)).max() / 20
