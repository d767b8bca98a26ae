"""What a reader of a solution must be told, although every number in it is right."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from ocp.formatting import first_few
from ocp.numerics.ode import SMALLEST
from ocp.optimality.activity import Arc
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.order import HIGHEST, orders
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.siphons import siphons
from ocp.rewriting.trajectory import Trajectory

SEARCH = "search"  # the method of an optimum that simulations alone have found

_SAMPLES = np.linspace(0, 1, 9)
_HEAD_COUNT = 100.0  # states that add up to more than this count people, and not shares of them
_ONE_IN_A_CITY = 1e-6  # as a share of the population
_RETURN = 10.0  # a state has come back once it is this many times above one person


def notes_on(
    form: StandardForm, trajectory: Trajectory, arcs: Mapping[str, tuple[Arc, ...]]
) -> tuple[str, ...]:
    """The notes on a simulation, or on an optimum with its `arcs`."""
    with np.errstate(all="ignore"):  # a failed solve may hold anything
        on_arcs = (*_undetermined(arcs), *_chattering(form, trajectory, arcs)) if arcs else ()
        return (*_troughs(form, trajectory), *on_arcs)


def status_notes(status: str, error: float | None, added_rows: int) -> Iterator[str]:
    """What "approximate" means, and that a policy obeys more than the model states."""
    if status == "approximate":
        yield (
            f"The tolerance was not met. The objective has a relative error of about {error:.0e}, "
            "and the controls are less certain than that."
        )
    if added_rows:
        yield (
            f"The program had {added_rows} added constraint{'s' * (added_rows > 1)}, which the "
            "model lacks. The policy is the best on its mesh that obeys them too, and its error is "
            "that of the dynamics alone."
        )


def _undetermined(arcs: Mapping[str, tuple[Arc, ...]]) -> Iterator[str]:
    free = [(n, arc) for n, own in arcs.items() for arc in own if arc.kind == "undetermined"]
    if free:
        where = (f"{name} from t = {arc.start:.4g} to {arc.end:.4g}" for name, arc in free)
        yield (
            f"The control is undetermined here: {first_few(where, 4)}. Any value gives the same "
            "objective to within the tolerance, so the one shown is no advice."
        )


def search_notes(form: StandardForm, simulations: int) -> Iterator[str]:
    """What an optimum that comes from a search can and cannot claim."""
    if set(form.equations.free) <= set(form.equations.peaks):
        yield "Nothing is free, so this is the model's one simulation."
    else:
        yield (
            f"These values are the best of a search by {simulations} simulations. That is no "
            "proof: better ones may exist, and more `starts` search more widely."
        )


def endless_notes(form: StandardForm, trajectory: Trajectory, status: str) -> Iterator[str]:
    """How long it took a model with no end to settle."""
    if form.source.tables.time.endless and status != "failed":
        end = form.source.tables.time.when(trajectory.breaks[-1], 6)
        if status == "simulated":
            yield f"There is no end. The simulation stops at {end}."
        else:
            yield (
                f"There is no end. The objective has settled by {end}: a longer horizon changes it "
                "by less than the tolerance. The controls just before that time hardly count."
            )


def rule_notes(form: StandardForm, trajectory: Trajectory) -> Iterator[str]:
    """Each rule that did not fire at the start only because its condition already held."""
    e, start = form.equations, trajectory.breaks[:1]
    for rule in e.rules:
        point = [values[:1] for values in trajectory.path(np.zeros(1), form.numbers)[1:3]]
        holds, jump = e.batch(rule.condition, rule.jump)(start, *point, trajectory.inputs)
        if holds.any() and jump.any() and (rule.name, start[0]) not in trajectory.fired:
            yield (
                f"The condition of '{rule.name}' holds from the start, so it has not turned true "
                "and the rule does not fire there. To fire it, add at_start = true."
            )


def _chattering(
    form: StandardForm, trajectory: Trajectory, arcs: Mapping[str, tuple[Arc, ...]]
) -> Iterator[str]:
    """Each linear control that holds a binding constraint through other states."""
    linear = hamiltonian_of(form.bolza).linear & form.numbers.movable & ~form.numbers.held
    masses = np.abs(trajectory.duals[1].masses)[1:].sum(axis=0)  # a state may start on its limit
    if not (linear.any() and (binding := masses > 0).any()):
        return
    sizes, path = sizes_of(form, trajectory), trajectory.path(_SAMPLES, form.numbers)
    order = orders(form, path, sizes.states, sizes.controls)[0]
    for j, i in np.argwhere((order > 1) & (order <= HIGHEST) & binding[:, None] & linear):
        name, own = form.equations.controls[i], arcs[form.equations.controls[i]]
        limit = form.bolza.path_constraints[j].name
        if len(own) > 2:
            yield (
                f"{name} has a linear cost and reaches '{limit}' only "
                "through other states. The exact optimum of such a problem can chatter, switching "
                f"without end. This policy has {len(own)} arcs, keeps the limit, and is within the "
                "tolerance of it."
            )


def _troughs(form: StandardForm, trajectory: Trajectory) -> Iterator[str]:
    """Each siphon that falls below one person and comes back, or falls out of reach."""
    t, x, u, p = trajectory.path(_SAMPLES, form.numbers)
    counted = np.abs(x[0]).sum() > _HEAD_COUNT
    person = 1.0 if counted else _ONE_IN_A_CITY * np.abs(x[0]).sum()
    for siphon in siphons(form):
        total = x[:, siphon].sum(axis=1)
        name = first_few((form.equations.states[i] for i in siphon), 4, " + ")
        before, after = np.maximum.accumulate(total), np.maximum.accumulate(total[::-1])[::-1]
        between = (before > total) & (after > _RETURN * person) & (total < person) & (total > 0)
        if between.any() and total.min() > -person:
            low = np.flatnonzero(between)[total[between].argmin()]
            share = total[low] / np.abs(x[0]).sum()
            size = "" if counted else f" in any population under {1 / share:.0e}"
            yield (
                f"{name} falls to {total[low]:.2g} near t = {t[low]:.4g}, which is less than one "
                f"person{size}, and then returns. A real epidemic would have died out."
            )
        elif total[0] > 0 and (lost := np.abs(total) < SMALLEST).any():
            seeded = x[lost]
            seeded[:, siphon] = np.sqrt(SMALLEST)
            growth = form.equations.rates(t[lost], seeded, u[lost], p)[0][:, siphon].sum(axis=1)
            if (growth > 0).any():
                yield (
                    f"{name} falls below {SMALLEST:.0e} near t = {t[lost][0]:.4g}, and is lost to "
                    "rounding, although the equations might later let it grow back."
                )
