"""The solvers of one nonlinear program, in the order in which they are tried.

Our structured Newton methods (`nlp/descent.py`, `nlp/newton.py`) come first where they are likely
to be quicker or surer. IPOPT follows: from the guess's multipliers if it has any, and then from its
states and controls alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ocp import progress
from ocp.direct.nlp import ipopt
from ocp.direct.nlp.descent import by_descent
from ocp.direct.nlp.layout import Options, Settings, SolveProgram
from ocp.direct.nlp.newton import LARGE_STAGE, by_newton
from ocp.direct.run import Run
from ocp.direct.transcription.assembly import Iterate, Transcription
from ocp.direct.transcription.mesh import MOVING, Mesh
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.sizes import Sizes
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Trajectory

ROUGH_TOL = 1e-5  # of IPOPT, on a mesh that will be refined in any case
_LEAST_TOL = 1e-13  # of IPOPT: rounding allows no less
_DAMPING = 0.3  # of the tolerance: what moving a junction or a singular arc may cost
# IPOPT's tolerance over ours. The barrier holds a control off its limit, and so needs less.
_MARGIN, _MARGIN_WITH_PATHS = 1e-3, 1e-5
# Iterations after which a solver is lost rather than slow. Junctions start close to their places.
_NEWTON, _DESCENT, _WITH_JUNCTIONS, _WARM, _ROUGH, _COLD = 15, 40, 60, 150, 200, 400
_NEAR = 0.01  # an iterate with more error is too far from the next for plain Newton steps
_COARSE = 10  # intervals. Only a problem that has shown itself easy starts on fewer


class Request(NamedTuple):
    """One program to solve. `sizes` scale it, and a `rough` solve stops early."""

    form: StandardForm
    mesh: Mesh
    guess: Trajectory
    rough: bool
    sizes: Sizes | None = None

    @property
    def warm(self) -> bool:
        """Whether the guess has multipliers."""
        return self.guess.costates is not None

    @property
    def has_junctions(self) -> bool:
        """Whether some breaks of the mesh are unknowns."""
        return bool((self.mesh.kinds == MOVING).any())


class BackEnd(NamedTuple):
    """`settings` says how to call `solve`, or is None where this back end does not apply."""

    solve: SolveProgram
    settings: Callable[[Run, Request], Settings | None]


def _is_large(run: Run, request: Request) -> bool:
    return run.scheme.steps * len(request.form.equations.states) >= LARGE_STAGE


def _newton_allowed(run: Run) -> bool:
    return run.newton_failures_left > 0 and not run.cautious and run.method.ipopt is None


def _tolerance(run: Run, request: Request) -> float:
    margin = _MARGIN_WITH_PATHS if request.form.bolza.path_controls.any() else _MARGIN
    return ROUGH_TOL if request.rough else max(margin * min(run.tol, ROUGH_TOL), _LEAST_TOL)


def _is_smooth(request: Request) -> bool:
    """Whether each unknown control has curvature, and no break of the mesh is an unknown."""
    linear = hamiltonian_of(request.form.bolza).linear & (request.mesh.shapes > 0).any(axis=0)
    return not (linear.any() or request.has_junctions)


def _active_set_newton(run: Run, request: Request) -> Settings | None:
    """Close to the optimum of a problem that is convex in its controls."""
    bolza, mesh, large = request.form.bolza, request.mesh, _is_large(run, request)
    if not (_newton_allowed(run) and _is_smooth(request)):
        return None
    if not request.warm:  # from afar the others are surer, and on a small program they are quick
        plain = not (bolza.logarithms or bolza.equations.free or bolza.equations.delays)
        near = (large or (plain and len(mesh.widths) < _COARSE)) and not bolza.constraints
        near = near and not _descent(run, request)
    elif large:
        near = not bolza.on_states.any()
    else:
        near = not bolza.path_constraints and run.error < _NEAR
    return Settings(_tolerance(run, request), _NEWTON) if near else None


def _descent(run: Run, request: Request) -> Settings | None:
    """From any distance, if the dynamics are the only constraints."""
    bolza, e = request.form.bolza, request.form.equations
    constrained = bolza.constraints or bolza.q.numel() or e.delays or e.impulses
    if constrained or _is_large(run, request) or not (_newton_allowed(run) and _is_smooth(request)):
        return None
    return Settings(_tolerance(run, request), _DESCENT)


def _barrier_newton(run: Run, request: Request) -> Settings | None:
    """On large models, where IPOPT's general factorisation is slow."""
    applies = _newton_allowed(run) and _is_large(run, request)
    return Settings(_tolerance(run, request), _WARM) if applies else None


def _warm_ipopt(run: Run, request: Request) -> Settings | None:
    iterations = _WITH_JUNCTIONS if request.has_junctions else _WARM
    return Settings(_tolerance(run, request), iterations, ipopt.WARM) if request.warm else None


def _cold_ipopt(run: Run, request: Request) -> Settings | None:
    if request.has_junctions and request.warm:
        return None  # a cold start would scatter the junctions
    first = request.rough and not request.warm  # other guesses may do better
    iterations = _WITH_JUNCTIONS if request.has_junctions else _ROUGH if first else _COLD
    afar = ipopt.LOCAL if run.local else ipopt.MONOTONE if request.form.bolza.logarithms else ()
    return Settings(_tolerance(run, request), iterations, ipopt.CAUTIOUS if run.cautious else afar)


BACK_ENDS = (
    BackEnd(partial(by_newton, barrier=False), _active_set_newton),
    BackEnd(by_descent, _descent),
    BackEnd(partial(by_newton, barrier=True), _barrier_newton),
    BackEnd(ipopt.by_ipopt, _warm_ipopt),
    BackEnd(ipopt.by_ipopt, _cold_ipopt),
)


def solve_program(run: Run, request: Request) -> Iterate:
    """The result of the first back end that converges; or else of the last."""
    form, mesh, guess, rough, _ = request
    progress.report(f"Solving by {run.method.name} on {len(mesh.widths)} intervals")
    damping = _DAMPING * run.tol * request.has_junctions
    for back_end in BACK_ENDS:
        if (settings := back_end.settings(run, request)) is None:
            continue
        sizes, settings = _in_proportion(request, settings)
        left = run.work.iterations_left(mesh) if run.latest else np.inf  # a first solve must end
        most = min(settings.iterations, max(left + 1, _NEWTON))
        options = settings.options + _against_drift(form) + (run.method.ipopt or ())
        settings = settings._replace(iterations=int(most), options=options)
        scheme, boxed = run.method.scheme(form.bolza), rough and run.cautious
        transcription = Transcription(form, scheme, mesh, guess, sizes, boxed, damping)
        iterate = transcription.read(transcription.program.solve(back_end.solve, settings))
        run.work.add(iterate)
        if iterate.converged or run.work.spent:
            break
        run.newton_failures_left -= back_end.solve is not ipopt.by_ipopt
    return iterate


def _against_drift(form: StandardForm) -> Options:
    """On the free side of a corner, the barrier pushes a control with one bound to infinity."""
    numbers, bolza = form.numbers, form.bolza
    one_sided = np.isfinite(numbers.lower) != np.isfinite(numbers.upper)
    cornered = (
        bolza.path_controls[bolza.control_corners[:, 0]]
        | bolza.path_controls[bolza.control_corners[:, 1]]
    )
    drifting = (one_sided & cornered).any() or one_sided[list(bolza.segments)].any()
    return ipopt.DAMPED if drifting else ()


def _in_proportion(request: Request, settings: Settings) -> tuple[Sizes, Settings]:
    """The scaling, with the objective scaled down where the barrier starts at a fixed value.

    Cheap controls gain far more than they cost. Unless the first barrier is in proportion to that
    gain, IPOPT creeps along their bounds.
    """
    sizes = request.sizes
    assert sizes is not None
    if settings.options != ipopt.MONOTONE:
        return sizes, settings
    gain = float(10 ** np.floor(np.log10(max(sizes.objective / sizes.sensitivity, 1.0))))
    scaled = replace(sizes, sensitivity=gain * sizes.sensitivity)
    return scaled, settings._replace(tol=max(settings.tol / gain, _LEAST_TOL))
