"""A supply that many linear controls share, against a closed form."""

import logging

import numpy as np
import pytest

import ocp
from ocp.direct import back_ends
from ocp.direct.nlp import newton, sparse
from ocp.optimality.conditions import best_controls
from ocp.optimality.sizes import sizes_of

LEVELS = {1: 4, 2: 3, 3: 2, 4: 1}
# The supply goes to the highest levels, which then fall together. In the k-th phase k of them fall
# from a to b, at the rate 1/k, while the others wait.
PHASES = {1: (4, 3), 2: (3, 2), 3: (2, 1), 4: (1, 0.5)}
OPTIMUM = sum(
    k * k * (a**3 - b**3) / 3 + k * (a - b) * sum(y**2 for i, y in LEVELS.items() if i > k)
    for k, (a, b) in PHASES.items()
)


def levelling():
    return ocp.Problem(
        time={"end": 8},
        states={f"y{i}": level for i, level in LEVELS.items()},
        controls={f"u{i}": [0, 1] for i in LEVELS},
        dynamics={f"y{i}": f"-u{i}" for i in LEVELS},
        objective={"minimize": "integral(y1^2 + y2^2 + y3^2 + y4^2)"},
        constraints={"supply": "u1 + u2 + u3 + u4 <= 1"},
    )


@pytest.mark.parametrize("factors", ["IPOPT's", "bordered", "general"])
def test_the_supply_levels_the_groups(factors, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "ocp")
    if factors != "IPOPT's":
        for module in (back_ends, newton):
            monkeypatch.setattr(module, "LARGE_STAGE", 1)
    if factors == "general":
        monkeypatch.setattr(sparse, "bordered", lambda *_: None)
    solution = ocp.solve(levelling())
    assert ("IPOPT confirms" in caplog.text) == (factors != "IPOPT's")
    assert "failed" not in caplog.text
    assert -1e-8 <= solution.objective / OPTIMUM - 1 <= solution.error + 1e-8 <= 1e-6
    assert solution.at(np.array([0.5, 2, 4.5, 7]))["y1"] == pytest.approx(
        [3.5, 2.5, 1.5, 0.75], abs=1e-3
    )
    assert ocp.verify(solution).passed


def test_a_worse_split_is_measured_against_the_best_one_whatever_the_multiplier():
    solution = ocp.solve(levelling(), tol=1e-3)
    form, trajectory = solution.form, solution.trajectory
    points = trajectory.points(np.array([0.5]), form.numbers).take(np.array([0, 0]))
    # A unit of supply is worth each group's costate: 5 at best.
    u, lam = np.array([[0.25] * 4, [0.5, 0, 0, 0]]), np.tile([5.0, 3, 2, 2], (2, 1))
    points = points._replace(u=u, lam=lam, m=np.array([[0.0], [40.0]]))
    gap = best_controls(form, points, sizes_of(form, trajectory), whole=True)[1]
    assert gap[:, 0] == pytest.approx([5 - 3, 5 - 2.5])
