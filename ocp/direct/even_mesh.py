"""One even mesh with no refinement, for a study of convergence or for `transcribe`."""

from __future__ import annotations

import numpy as np

from ocp.direct.adapting.loop import Round, Rule, Task
from ocp.direct.diagnosis import diagnose
from ocp.direct.run import Run
from ocp.direct.search import Found, Plan, Search, Start
from ocp.direct.starting.starts import middle_guess
from ocp.direct.transcription.mesh import Mesh, first_mesh
from ocp.numerics.batch import call
from ocp.rewriting.trajectory import Trajectory


def even_mesh(run: Run, guess: Trajectory) -> Mesh:
    """Equal intervals. A switch or an impulse adds a break, or takes the place of one close by."""
    assert run.method.intervals is not None
    start, end = call(run.form.equations.constants, guess.inputs)[1]
    breaks = np.linspace(start, end, run.method.intervals + 1)
    return first_mesh(run.form, guess.inputs, breaks, run.scheme.degree)


class Once(Rule):
    """The first round is the last."""

    def next(self, solved: Round) -> None:
        solved.confirm()


def on_even_mesh(search: Search, guess: Trajectory | None) -> Plan[Found]:
    """The optimum of the program on that mesh, from a guess in the terms of the standard form."""
    chain = search.chain(search.form.numbers.inputs if guess is None else guess.inputs)
    first = middle_guess(chain.form) if guess is None else chain.forward(guess)
    name = f"that guess, on {search.method.intervals} even intervals"
    found = yield Start(name, chain, first, search.tol, first=_first_task)
    if found is None:
        raise diagnose(search.failures[-1:], search.spent)
    found.approximate = not meets_tolerance(found.solved)
    return found


def meets_tolerance(solved: Round) -> bool:
    """Whether the objective and the constraints are within the tolerance."""
    return max(solved.errors.error, solved.errors.violation.max()) <= solved.run.tol


def _first_task(run: Run, guess: Trajectory) -> Task:
    return Task(Once(), even_mesh(run, guess), guess)
