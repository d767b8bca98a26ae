"""What the independent simulation adds to the error estimate."""

from dataclasses import replace

import numpy as np
from support import sir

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
