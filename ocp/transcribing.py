"""`transcribe`: the nonlinear program of a problem on an even mesh, open to the researcher."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocp.direct.adapting.loop import assessed
from ocp.direct.even_mesh import even_mesh, meets_tolerance
from ocp.direct.nlp.ipopt import MONOTONE
from ocp.direct.nlp.layout import Settings
from ocp.direct.nlp.opti import OptiProgram
from ocp.direct.run import SCHEMES, Method, Run, Work
from ocp.direct.solver import rough_optimum
from ocp.direct.starting.starts import middle_guess
from ocp.direct.transcription.assembly import Transcription
from ocp.errors import ModelError, suggest
from ocp.model.events.switching import has_free_end, has_free_times
from ocp.model.features import refuse_features
from ocp.model.groups.families import split_name
from ocp.numerics.batch import column
from ocp.numerics.curve import times_in
from ocp.numerics.signals import passing_on_signals
from ocp.optimality.sizes import sizes_of
from ocp.optimality.troughs import foreseen_pools, with_tail_costates
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.chain import Chain
from ocp.rewriting.editing import with_equations
from ocp.rewriting.standard import standard_form
from ocp.solution.inheritance import inherited
from ocp.solution.solution import Solution
from ocp.solution.storage import Model, as_problem
from ocp.solving import check_method, check_request, turn

_MARGIN, _LEAST_TOL = 1e-3, 1e-12  # IPOPT's tolerance, over ours and at the least
_ITERATIONS = 3000  # IPOPT's own default
_STATE = "the state "  # with a state's name, a definition that the rewrites keep in its own units


class Transcribed:
    """A problem as a nonlinear program: the result of `transcribe`.

    `nlp[name]` is a state, a control or a definition at the nodes, as a CasADi row in the model's
    own units. A family has a row for each group, and a parameter is one expression.

    Attributes:
        opti: A `casadi.Opti` with the objective (negated, if it is maximised), the dynamics, the
            limits, a guess and IPOPT in place.
        t: The times of the nodes, which are the Radau points of each interval. They are numbers,
            or an expression if a time is free.

    Examples:
        >>> nlp = ocp.transcribe("education", intervals=10)
        >>> nlp["alpha"].shape, len(nlp.t)
        ((1, 50), 50)
    """

    opti: ca.Opti
    t: Any

    def __init__(
        self, form: StandardForm, method: Method, tol: float, guess: Solution | None
    ) -> None:
        e, self._form, pools = form.equations, form, foreseen_pools(form)
        start = None if guess is None else inherited(form, guess)
        start = start or rough_optimum(form, pools, method)
        times = (start or form.numbers).inputs if has_free_times(e) or has_free_end(e) else None
        self._chain = chain = Chain(_with_states_defined(form), pools, times=times)
        first = middle_guess(chain.form) if start is None else chain.forward(start)
        self._run = run = Run(chain.form, method, tol, Work(np.inf))
        mesh, sizes = even_mesh(run, first), sizes_of(chain.form, first)
        self._transcription = Transcription(chain.form, run.scheme, mesh, first, sizes)
        settings = Settings(max(_MARGIN * tol, _LEAST_TOL), _ITERATIONS, MONOTONE)
        self._program = OptiProgram(self._transcription.program, settings)
        self.opti = self._program.opti
        self._nodes = run.scheme.at_nodes(self._program.inputs[0], self._transcription.fixed)
        self._free = self._program.unknowns(self._transcription.unknowns.w)
        self.t = times_in(mesh.breaks, run.scheme.rule.nodes).ravel()
        if times is not None:
            self.t = self._along(e.t)

    def _along(self, expression: ca.SX) -> ca.MX:
        bolza, e = self._chain.form.bolza, self._chain.form.equations
        in_true_time = ca.substitute(expression, e.t, e.t + bolza.ahead)
        function = ca.Function("along", [column([e.x, e.u, e.t]), e.w, e.fixed], [in_true_time])
        return function.map(self._nodes.shape[1])(
            self._nodes, self._free, self._transcription.fixed
        )

    def __getitem__(self, name: str) -> ca.MX:
        scope, stated = self._chain.form.equations.scope, self._form.equations
        known = [n for n in stated.scope if n != "t"]
        names = [name] if name in known else [n for n in known if split_name(n)[0] == name]
        if not names:
            raise ModelError(f"The model has no '{name}'. {suggest(str(name), known)}")
        rows = self._along(column(scope.get(_STATE + n, scope[n]) for n in names))
        return rows[:, 0] if names[0] in stated.parameters else rows

    def solution(self, solved: ca.OptiSol) -> Solution:
        """Read the result of `opti.solve()`, by IPOPT or by any other solver.

        Args:
            solved: That result.

        Returns:
            A solution with costates and an error estimate. It is "optimal" if that meets the
            tolerance, and else "approximate". With rows that the model lacks, the estimate covers
            only the dynamics and the objective's quadrature.

        Raises:
            ModelError: It is not the result of this program, or its solver did not succeed.

        Examples:
            >>> nlp = ocp.transcribe("education", intervals=10)
            >>> round(nlp.solution(nlp.opti.solve()).objective, -1)
            36010.0
        """
        run, added = self._run, self._program.added
        try:
            point, succeeded = self._program.point(solved), solved.stats()["success"]
        except (AttributeError, RuntimeError, ValueError, KeyError):
            succeeded = False
        if not succeeded:
            raise ModelError(
                "That is no solution of this program as it stands. Give what nlp.opti.solve() "
                "returns, and add no rows in between."
            )
        with turn, np.errstate(all="ignore"):
            iterate = self._transcription.read(point, as_found=bool(added))
            run.sizes = sizes_of(run.form, iterate.trajectory)
            found = assessed(run, iterate, rough=False)
            found.confirm()
            if added:  # H's minimum says nothing, as the multipliers of those rows are not in it
                found.errors = replace(found.errors, gap=0 * found.errors.gap)
            trajectory = with_tail_costates(self._form, self._chain.back(iterate.trajectory))
        error = found.errors.error
        return Solution(
            self._form.source,
            trajectory,
            run.method.name,
            run.tol,
            self._form.bolza.sense * iterate.objective,
            error,
            "optimal" if meets_tolerance(found) else "approximate",
            iterate.iterations,
            added_rows=added,
        )


def _with_states_defined(form: StandardForm) -> StandardForm:
    e = form.equations
    defined = {_STATE + name: e.scope[name] for name in e.states}
    bolza = with_equations(
        form.bolza, definitions=(*e.definitions, *defined), scope=e.scope | defined
    )
    return replace(form, bolza=bolza)


@passing_on_signals
def transcribe(
    problem: Model,
    intervals: int = 40,
    method: str = "collocation",
    degree: int | None = None,
    *,
    tol: float = 1e-6,
    guess: Solution | None = None,
) -> Transcribed:
    """Give the nonlinear program on an even mesh, to which you can add constraints of your own.

    Args:
        problem: The model, which must have an objective.
        intervals: How many. A switch, an impulse or a period of a held control adds a break.
        method: "collocation" or "shooting".
        degree: The nodes in each interval. By default 5 for collocation, and 4 for shooting.
        tol: The error below which a result is called optimal.
        guess: A solution or a simulation to start from. By default a rough solve of the model.

    Returns:
        The program, as a `casadi.Opti` with the model's names.

    Raises:
        ModelError: An argument is out of range, or the model has a feature that no one program
            holds, such as levels.

    Examples:
        >>> import casadi as ca
        >>> nlp = ocp.transcribe("education", intervals=10)
        >>> nlp.opti.subject_to(ca.sumsqr(ca.diff(nlp["alpha"], 1, 1)) <= 0.001)
        >>> nlp.solution(nlp.opti.solve()).added_rows
        1
    """
    problem = as_problem(problem, "transcribe")
    if method not in SCHEMES:
        raise ModelError(f"transcribe has no method '{method}'. Use collocation or shooting.")
    check_request(problem, method, tol, guess, 1, 0)
    chosen = check_method(method, intervals, degree, None)
    refuse_features(problem, "transcribe", "levels", "limits on change", "rules", "no end")
    e = problem.equations
    for i in problem.numbers.prescribed:
        raise ModelError(
            f"transcribe does not apply to a control that is a formula in time ({e.controls[i]}). "
            "Move it to [definitions]."
        )
    if e.delays and has_free_times(e):
        raise ModelError(
            "transcribe does not apply to a model with both delays and free times, which takes a "
            "sequence of programs. Fix the times at those that solve finds."
        )
    with turn, np.errstate(all="ignore"):
        return Transcribed(standard_form(problem), chosen, tol, guess)
