"""Why a direct solve found no optimum, in the model's own terms."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.direct.outcomes import Abnormal, Failure, MeshExhausted, Refuted
from ocp.direct.search import Failed, Start
from ocp.direct.switching.survey import may_switch
from ocp.errors import SolveError
from ocp.numerics.batch import Array, column, used
from ocp.numerics.curve import chebyshev
from ocp.optimality.conditions import ENDLESS, at_end, best_controls, broken_constraints
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Extremal, Trajectory
from ocp.solution.following import simulate_policy

_S = chebyshev(6)
_MET = 1e-6  # a relative defect below this is no fault of an equation
# H's gap is the cause if it is this large, and this many times what the mesh leaves.
_A_GAP, _OVER_THE_MESH = 1e-3, 100
_ROOM = 4  # the tolerance that is suggested is at least this many times the error reached
_WORTH_ACCEPTING = 2e-3  # above this error a looser tolerance is no remedy
_RUNAWAY = -1e15  # an objective below this is falling without limit
_BROKEN = 1e-3  # the relative excess at which an iterate has left a constraint behind
_AHEAD = 1e-3  # of the horizon: how far past an iterate a formula's domain is tested
_MOST_VALUES = 7  # that name a point in a message
_SIMULATION_TOL = 1e-4  # only whether it gets through matters


def diagnose(failed: list[Failed], cut_short: bool) -> SolveError:
    """The error for a solve in which every start has failed, or that ran out of work.

    A cause is looked for in the formulas as the user wrote them, and not in their rewrites.
    """
    form, error = failed[0].start.chain.original, np.nan
    stalled = [(s, failure) for s, failure in failed if isinstance(failure, MeshExhausted)]
    refuted = [(s, failure) for s, failure in failed if isinstance(failure, Refuted)]
    if isinstance(abnormal := failed[-1].failure, Abnormal):
        last, cause = _in_users_terms(failed[-1]), _abnormal(failed[-1].start.chain.form, abnormal)
    elif stalled:
        start, best = min(stalled, key=lambda pair: pair[1].estimate.error)
        last, error = _in_users_terms(Failed(start, best)), best.estimate.error
        cause = (
            (None if cut_short else _not_minimal(start.chain.form, best))
            or _not_smooth(form, last.iterate.trajectory)
            or _inaccurate(start, best, cut_short)
        )
    elif refuted:
        last = _in_users_terms(Failed(*refuted[0]))
        cause = _not_smooth(form, last.iterate.trajectory) or (
            f"No optimum was found: {refuted[0][1]} from what the solver reports. Give a [guess], "
            "or ask for a looser tolerance."
        )
    else:
        failures = [_in_users_terms(one) for one in failed]
        last = failures[0]
        cause = (
            _unbounded(form, failures)
            or _undefined(form, failures)
            or next(filter(None, (_not_smooth(form, f.iterate.trajectory) for f in failures)), None)
            or _lost(form, failures)
        )
    return SolveError(cause, Extremal(last.iterate.trajectory, last.iterate.objective, error))


def _in_users_terms(failed: Failed) -> Failure:
    iterate = failed.failure.iterate
    return Failure(replace(iterate, trajectory=failed.start.chain.back(iterate.trajectory)))


def _abnormal(form: StandardForm, failure: Abnormal) -> str:
    worst = int(np.abs(failure.iterate.trajectory.duals[1].ends).argmax())
    return (
        f"The objective tends to about {form.bolza.sense * failure.iterate.objective:.4g}, where "
        f"'{form.bolza.end_constraints[worst].name}' is only just within reach: its multiplier "
        "grows without bound (an abnormal extremal), so the optimum cannot be confirmed. Give the "
        "final conditions some room, as in -0.01 <= final(x) <= 0.01, or widen a control's range."
    )


def _not_smooth(form: StandardForm, trajectory: Trajectory) -> str | None:
    """The iterate meets a jump or a corner that depends on the states or the controls."""
    e, path = form.equations, trajectory.path(_S, form.numbers)
    for gaps, cause, remedy in (
        (
            e.jumps,
            "a condition in if(...) makes a formula jump, and the solver needs derivatives there",
            "Smooth it, as in (1 + tanh((I - level)/width))/2 for if(I > level, 1, 0)",
        ),
        (
            e.kinks,
            "abs, min or max has a corner, and the optimum was lost as that was made sharper",
            "Ask for a looser tolerance, or hold the controls over periods with `every`",
        ),
    ):
        values = e.batch(column(gaps))(*path)[0][:, used(column(gaps), column([e.x, e.u]))]
        if (met := (values[1:] * values[:-1] < 0).any(axis=1)).any():
            return f"No optimum was found: near t = {path[0][met.argmax()]:.4g}, {cause}. {remedy}."
    return None


def _not_minimal(form: StandardForm, failure: MeshExhausted) -> str | None:
    """IPOPT stopped at a stationary point, and another value of a control does better."""
    trajectory = failure.iterate.trajectory
    if failure.estimate.gap.sum() < max(_A_GAP, _OVER_THE_MESH * failure.estimate.residual.sum()):
        return None
    points, sizes = trajectory.points(_S, form.numbers), sizes_of(form, trajectory)
    best, gap = best_controls(form, points, sizes, whole=True)
    k = int(np.nan_to_num(gap).argmax())
    distance = np.abs(best[k] - points.u[k]) / sizes.controls
    i = int(distance.argmax())
    name, endless = form.equations.controls[i], distance[i] > ENDLESS
    better = (
        "it falls without limit as that control grows"
        if endless
        else f"{best[k, i]:.4g} does better"
    )
    remedy = (
        f"There seems to be no minimiser: give {name} a finite range, or a cost that grows faster."
        if endless
        else "Try several starts, or hold the control over periods with `every`."
    )
    return (
        f"No optimum was found. The solver stopped at a stationary point, where {name} = "
        f"{points.u[k, i]:.4g} does not minimise the Hamiltonian near t = {points.t[k]:.4g}: "
        f"{better}. {remedy}"
    )


def _inaccurate(start: Start, failure: MeshExhausted, cut_short: bool) -> str:
    form, tol = start.chain.form, start.tol
    found, breaks = failure.estimate, failure.iterate.mesh.breaks
    errors = {
        "the objective": (found.error, found.residual + found.gap),
        "a path constraint": (found.violation.max(), found.violation),
        "the states": (found.states.max() ** 2, found.states),
        "the costates": (found.costates.max() ** 2, found.costates),
        "the controls": (found.controls.sum() ** 2, found.controls),
    }
    worst = max(errors, key=lambda key: errors[key][0])
    reached, local = errors[worst]
    miss = found.error if worst == "the objective" else local.max()
    if cut_short and _ROOM * reached < tol:  # no error stands in the way
        shooting = start.method is not None and start.method.name == "shooting"
        remedy = "Shooting needs that many on a stiff model: use collocation there, or else give"
        return (
            f"The limit on the work was reached on {len(local)} intervals, before the objective "
            f"{form.bolza.sense * failure.iterate.objective:.8g} could be confirmed. "
            f"{remedy if shooting else 'Give'} a [guess]."
        )
    remedy = (
        f"Ask for a tolerance of {10 ** np.ceil(np.log10(_ROOM * reached)):g}"
        if reached < _WORTH_ACCEPTING
        else "Give a [guess]"
    )
    margin = " with the margin that the check needs" * bool(reached < tol)
    if (hamiltonian_of(form.bolza).linear & may_switch(form)).any():
        remedy += ", hold the controls over periods with `every` in case they chatter"
    return (
        f"The tolerance {tol:g} was not reached{margin}. The best solve, on {len(local)} "
        f"intervals, has the objective {form.bolza.sense * failure.iterate.objective:.8g} with "
        f"a relative error of about {found.error:.0e}. The worst miss is {miss:.0e} in {worst}, "
        f"near t = {breaks[local.argmax()]:.4g}. {remedy}, or look there for a jump, a corner or a "
        "control that grows without limit."
    )


def _unbounded(form: StandardForm, failures: list[Failure]) -> str | None:
    numbers, equations = form.numbers, form.equations
    for failure in failures:
        trajectory = failure.iterate.trajectory
        values = np.append(
            np.abs(trajectory.controls.local(_S)).max(axis=(0, 1)), np.abs(trajectory.inputs)
        )
        open_range = np.isinf(
            np.append(numbers.upper - numbers.lower, numbers.input_upper - numbers.input_lower)
        )
        diverged = (
            failure.iterate.status == "Diverging_Iterates" or failure.iterate.objective < _RUNAWAY
        )
        if diverged and open_range.any() and _feasible(form, trajectory):
            name = (*equations.controls, *equations.inputs)[
                int(np.nan_to_num(values * open_range).argmax())
            ]
            return (
                f"No optimum was found: the objective keeps improving as {name} grows without "
                "limit. Give it a finite range or a cost, and check the sense of the objective."
            )
    return None


def _feasible(form: StandardForm, trajectory: Trajectory) -> bool:
    """IPOPT can also run away by leaving the constraints behind, which shows nothing."""
    return not broken_constraints(form, trajectory, _BROKEN)


def _formulas(form: StandardForm) -> dict[str, ca.SX]:
    """Every formula by its place, each definition after those that it uses."""
    e, bolza = form.equations, form.bolza
    formulas = {
        f"[definitions] {name}": value for name, value in e.scope.items() if name in e.definitions
    }
    formulas |= {f"[dynamics] {name}": e.f[i] for i, name in enumerate(e.states)}
    formulas["[objective]"] = bolza.running
    formulas |= {f"[constraints] {c.name}": c.excess for c in bolza.path_constraints}
    return formulas | {"an integral in the objective or a constraint": ca.sum1(bolza.integrands)}


def _undefined(form: StandardForm, failures: list[Failure]) -> str | None:
    """The first formula that is not finite on an iterate, or just ahead of it, or has no slope."""
    e, formulas = form.equations, _formulas(form)
    values = column(formulas.values())
    by = column([e.x, e.u])
    function = e.batch(values, ca.jtimes(values, by, ca.SX.ones(by.numel())))

    def ahead(trajectory: Trajectory, share: float) -> tuple[Array, ...]:
        t, x, u, p = trajectory.path(_S, form.numbers)
        step = share * np.ptp(trajectory.breaks)
        return t + step, x + step * np.nan_to_num(e.rates(t, x, u, p)[0]), u, p

    for share, which in ((0.0, 0), (0.0, 1), (_AHEAD, 0)):
        for failure in failures:
            at = ahead(failure.iterate.trajectory, share)
            bad = (
                ~np.isfinite(function(*at)[which])
                & np.isfinite(np.hstack(at[1:3])).all(axis=1)[:, None]
            )
            if bad.any():
                k, index = np.argwhere(bad)[0]
                needed = ca.which_depends(values[int(index)], by, 1, False)
                point = zip((*e.states, *e.controls), np.hstack(at[1:3])[k], needed, strict=True)
                named = [f"t = {at[0][k]:.4g}", *(f"{n} = {v:.4g}" for n, v, on in point if on)]
                where = ", ".join(named[:_MOST_VALUES])
                return (
                    f"No optimum was found: {'the derivative of ' * which}{list(formulas)[index]} "
                    f"is not finite (NaN or infinity) at {where}. Keep the arguments of log, sqrt "
                    "and powers above 0 and denominators away from 0, with a range, a constraint "
                    "or a small offset."
                )
    return _undefined_at_end(form, failures[0].iterate.trajectory)


def _undefined_at_end(form: StandardForm, trajectory: Trajectory) -> str | None:
    terminal, ends, *_ = at_end(form, trajectory)
    places = ["[objective]", *(f"[constraints] {c.name}" for c in form.bolza.end_constraints)]
    for place, value in zip(places, [*terminal, *ends], strict=True):
        if not np.isfinite(value):
            return (
                f"No optimum was found: {place} is not finite (NaN or infinity) at the final time, "
                f"t = {trajectory.breaks[-1]:.4g}. Check its log, sqrt and divisions, or give a "
                "[guess]."
            )
    return None


def _lost(form: StandardForm, failures: list[Failure]) -> str:
    numbers = form.numbers

    def off(t: Array) -> Array:
        return np.tile(numbers.off, (len(t), 1))

    try:
        simulate_policy(form, off, numbers.inputs, np.empty(0), _SIMULATION_TOL)
    except SolveError as error:
        return f"No optimum was found, and a simulation with the controls off fails too. {error}"
    closest = min(
        failures, key=lambda failure: np.nan_to_num(failure.iterate.defects.max(), nan=np.inf)
    ).iterate
    reason = f"No optimum was found from any guess or mesh ({len(failures)} tried). "
    status = closest.status.replace("_", " ").lower()
    if closest.defects.max() < _MET:
        return (
            f"{reason}The nearest attempt obeyed the equations, but the solver could not go "
            f"further (IPOPT: {status}). Give a [guess], ask for a looser tolerance, or ease a "
            "constraint that leaves almost no room."
        )
    k, i = np.unravel_index(closest.defects.argmax(), closest.defects.shape)
    return (
        f"{reason}The nearest attempt (IPOPT: {status}) left the equation of "
        f"{form.equations.states[i]} unmet by {closest.defects[k, i]:.1e} of its size, near t = "
        f"{closest.mesh.breaks[k]:.4g}. Give a [guess], solve a shorter horizon first and pass it "
        "as the guess, or add constraints that keep the states in their physical range."
    )
