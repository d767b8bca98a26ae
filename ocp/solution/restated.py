"""What an optimum says of controls that were solved for in other terms (`rewriting.controls`)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from ocp.named import Named
from ocp.numerics.batch import Array, merged
from ocp.optimality.activity import Arc, Constraint, runs
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.changes import constraint_name
from ocp.rewriting.controls import Restatement
from ocp.rewriting.standard import standard_form
from ocp.rewriting.trajectory import Trajectory
from ocp.solution.evaluation import path_at

Arcs = Mapping[str, tuple[Arc, ...]]

_CLOSED = 1e-12  # of a range's envelope: a narrower range is one value


class Optimum(Protocol):
    """What is read of the `Solution` of the restated problem."""

    @property
    def form(self) -> StandardForm: ...
    @property
    def trajectory(self) -> Trajectory: ...
    @property
    def arcs(self) -> Arcs: ...
    @property
    def constraints(self) -> Mapping[str, Constraint]: ...


def restated_arcs(
    rewrite: Restatement, theirs: Arcs, trajectory: Trajectory, tol: float
) -> Named[tuple[Arc, ...]]:
    """The arcs of the user's controls, along their `trajectory`, from those of the new ones.

    A control that changes as fast as it may is on a "boundary" arc.
    """
    form, found = standard_form(rewrite.original), {}
    for name in rewrite.original.controls:
        if name in rewrite.rates:
            found[name] = _of_rate(form, trajectory, name, theirs[rewrite.rates[name]], tol)
        elif name in rewrite.shares:
            found[name] = _of_share(form, trajectory, name, theirs[rewrite.shares[name]])
        else:
            found[name] = theirs.get(name, (Arc("lower", *trajectory.breaks[[0, -1]].tolist()),))
    return Named(found)


def _bounds(form: StandardForm, trajectory: Trajectory, name: str, t: Array) -> list[Array]:
    """The lower bound, the upper bound and the control."""
    e = form.equations
    bounds = [e.bound(bound) for bound in form.source.controls[name].bounds]
    return [
        column[:, 0] for column in e.batch(*bounds, e.scope[name])(*path_at(form, trajectory, t))
    ]


def _relabelled(
    arcs: tuple[Arc, ...], edges: Array, label: Callable[[Array, Array], Array]
) -> tuple[Arc, ...]:
    """The arcs whose kind between two edges is `label(middle, the old kind)`."""
    middles = (edges[1:] + edges[:-1]) / 2
    old = np.array([arc.kind for arc in arcs])[np.searchsorted([a.end for a in arcs[:-1]], middles)]
    kinds = label(middles, old)
    return tuple(Arc(str(kinds[a]), float(edges[a]), float(edges[b])) for a, b in runs(kinds))


def _of_share(
    form: StandardForm, trajectory: Trajectory, name: str, arcs: tuple[Arc, ...]
) -> tuple[Arc, ...]:
    def label(t: Array, kinds: Array) -> Array:
        lower, upper, u = _bounds(form, trajectory, name, t)
        return np.where(upper - lower <= _CLOSED * np.abs(u).max(), "lower", kinds)

    return _relabelled(arcs, merged(trajectory.breaks, [arc.end for arc in arcs]), label)


def _of_rate(
    form: StandardForm, trajectory: Trajectory, name: str, arcs: tuple[Arc, ...], tol: float
) -> tuple[Arc, ...]:
    def label(t: Array, kinds: Array) -> Array:
        lower, upper, u = _bounds(form, trajectory, name, t)
        close = 10 * tol * np.abs(trajectory.controls(trajectory.breaks)[:, i]).max()
        cases = [u - lower <= close, upper - u <= close, kinds == "singular"]
        return np.select(cases, ["lower", "upper", "interior"], "boundary")

    i = form.equations.controls.index(name)
    return _relabelled(arcs, np.array([arcs[0].start, *(arc.end for arc in arcs)]), label)


def restated_constraints(rewrite: Restatement, theirs: Optimum) -> Named[Constraint]:
    """The reports of the restated problem, and one on each limit on change.

    The bounds of a control show in its arcs instead.
    """
    reports = {n: report for n, report in theirs.constraints.items() if n not in rewrite.bounds}
    for name, rate in rewrite.rates.items():
        binding = [one for one in _at_limits(rewrite, theirs, rate) if one.stated]
        multiplier = -theirs.form.bolza.sense * sum(one.multiplier for one in binding)
        times = tuple((one.arc.start, one.arc.end) for one in binding)
        reports[constraint_name(name)] = Constraint(bool(binding), multiplier + 0.0, times)
    return Named(reports)


def steepest_rates(rewrite: Restatement, theirs: Optimum) -> dict[str, float]:
    """The largest size that each rate was allowed in this solve."""
    e, numbers = theirs.form.equations, theirs.form.numbers
    sizes = np.maximum(-numbers.lower, numbers.upper)
    return {rate: float(sizes[e.controls.index(rate)]) for rate in rewrite.rates.values()}


def gain_if_steeper(rewrite: Restatement, theirs: Optimum) -> float:
    """About the share of the objective that is lost to limits on rates which the model lacks.

    That is w·|dJ/dw| for such a limit w, if the loss falls as 1/w or faster.
    """
    steepest = steepest_rates(rewrite, theirs)
    lost = sum(
        limit * one.multiplier
        for rate, limit in steepest.items()
        for one in _at_limits(rewrite, theirs, rate)
        if not one.stated
    )
    return lost and lost / sizes_of(theirs.form, theirs.trajectory).objective


class _AtLimit(NamedTuple):
    """An arc of a rate v on a bound, ∫|dH/dv| over it, and whether the model states that bound."""

    arc: Arc
    multiplier: float
    stated: bool


def _at_limits(rewrite: Restatement, theirs: Optimum, rate: str) -> Iterator[_AtLimit]:
    form, (s, weights) = theirs.form, theirs.trajectory.quadrature()
    i, points = form.equations.controls.index(rate), theirs.trajectory.points(s, form.numbers)
    gains = weights * np.abs(hamiltonian_of(form.bolza).slopes(points)[0][:, i])
    for arc in theirs.arcs[rate]:
        if arc.kind in ("lower", "upper"):
            used, stated = (getattr(p.numbers, arc.kind)[i] for p in (form, rewrite.problem))
            inside = (points.t >= arc.start) & (points.t < arc.end)
            yield _AtLimit(arc, float(gains[inside].sum()), bool(used == stated))
