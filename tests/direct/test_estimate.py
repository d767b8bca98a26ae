"""What the independent simulation adds to the error estimate."""

from dataclasses import replace

import numpy as np
from support import sir

import ocp
from ocp.direct.adapting.estimate import confirmed
from ocp.direct.adapting.first import to_tolerance
from ocp.direct.adapting.loop import adapt
from ocp.direct.adapting.remeshing import excess_errors
from ocp.direct.run import Method, Run, Work
from ocp.direct.starting.starts import middle_guess
from ocp.rewriting.standard import standard_form


def test_a_policy_that_would_miss_its_cap_is_refined_though_the_miss_has_no_price():
    form = standard_form(sir("integral(u^2)", constraints={"beds": "I <= 0.08"}))
    run, guess = Run(form, Method(), 1e-6, Work(np.inf)), middle_guess(form)
    solved = adapt(run, to_tolerance(run, guess), [])
    iterate, found = solved.iterate, solved.errors
    assert not excess_errors(confirmed(form, iterate, run.sizes, found, run.tol), run.tol).any()

    # At an optimum a small change of the control costs what the cap's multiplier gives back.
    controls = iterate.trajectory.controls
    early = (controls.breaks[1:] < 10)[:, None, None] * (np.arange(controls.terms) == 0)[:, None]
    stricter = replace(controls, coefficients=controls.coefficients + 2e-5 * early)
    iterate = replace(iterate, trajectory=replace(iterate.trajectory, controls=stricter))
    found = confirmed(form, iterate, run.sizes, found, run.tol)
    assert found.error < run.tol / 2
    assert excess_errors(found, run.tol).any()
    assert not excess_errors(found, run.tol, with_controls=False).any()


def test_the_error_covers_what_a_rounded_corner_keeps_the_policy_from_gaining():
    def vaccination(doses):
        return ocp.Problem(
            time={"end": 150},
            states={"S": 0.998, "I": 0.002},
            controls={"u": [0, 0.9], "v": [0, 0.05]},
            dynamics={"S": f"-(1 - u)*0.6*S*I - {doses}", "I": "(1 - u)*0.6*S*I - 0.2*I"},
            objective={"minimize": "integral(10*I + u^2 + 50*v^2)"},
        )

    # Nobody pays for more doses than there are, so the corner is a constraint.
    exact = ocp.solve(vaccination("v*S").subject_to(supply="v*S <= 0.005"), tol=1e-8).objective
    rounded = ocp.solve(vaccination("min(v*S, 0.005)"))
    assert abs(rounded.objective / exact - 1) < 1.5 * rounded.error < 1e-3
