"""The survey: a solve with the switching controls as step functions.

A control in which H is linear oscillates from node to node on a singular or a boundary arc, and
can then beat the true optimum by exploiting the quadrature. A step function cannot, and its
heights show where the arcs lie. Each function here says into how many pieces each interval goes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ocp.direct.adapting.drift import Drift, even_pieces
from ocp.direct.adapting.loop import Round, Splitting, Task
from ocp.direct.run import Run
from ocp.direct.switching.arcs import BOUNDARY, step_labels
from ocp.direct.switching.contacts import Contacts
from ocp.direct.transcription.mesh import Mesh
from ocp.numerics.batch import Array
from ocp.optimality.activity import runs
from ocp.rewriting.bolza import StandardForm

SURVEY_INTERVALS = 40
SHARPENINGS, _SHARPER = 2, 3  # rounds and pieces, so an arc a ninth as long as a step still shows
_ROUGHLY = 1e-3  # the error of the states, and a tenth of that of the costates, in a survey
_ROUNDS, _MOST_INTERVALS, _MOST_PIECES = 8, 1000, 4
_STEP_GAP = 2e-4  # of the objective: what one step may lose against the minimum of H


def may_switch(form: StandardForm) -> Array:
    """The controls that may be surveyed as steps. An equality at every node would forbid that."""
    bolza, numbers = form.bolza, form.numbers
    tied = bolza.path_controls[bolza.path_equalities].any(axis=0)
    return np.asarray(numbers.movable & ~numbers.held & ~tied & ~bolza.slacks)


def stepped(mesh: Mesh, controls: Array, count: int) -> Mesh:
    """The mesh with about `count` intervals or more, on which `controls` are step functions."""
    mesh = mesh.split(np.ceil(mesh.widths / np.ptp(mesh.breaks) * count - 0.3).clip(1))
    return replace(mesh, shapes=np.where(controls, 1, mesh.shapes), survey=True)


def resolving_states(
    run: Run, then: Callable[[Round], Task | None] = lambda solved: None, enough: float = 0.0
) -> Splitting:
    """The rule that refines until the states are roughly right, as the steps mean nothing before.

    It stops sooner if the states put the objective out by less than `enough`.
    """
    drift = Drift(run.form)

    def pieces(solved: Round) -> Array:
        errors = solved.errors
        excess = np.maximum(errors.states, errors.costates / 10) / _ROUGHLY
        if excess.max() <= 1 or len(excess) > _MOST_INTERVALS or errors.residual.sum() < enough:
            return np.ones(len(excess))
        by_order = np.ceil(excess ** (1 / solved.mesh.degree)).clip(2, _MOST_PIECES)
        found = np.where(2 * excess > 1, by_order, 1)
        if drift.shows_in(errors):
            return np.asarray(np.maximum(found, even_pieces(solved.mesh, errors)))
        return found

    return Splitting(pieces, _ROUNDS, then)


def at_poor_steps(solved: Round) -> Array:
    """Split the steps that are far from the minimum of H or pass a limit, and those beside them.

    A long step can hide a whole arc, or pin a switch far from its place.
    """
    poor = np.pad(solved.errors.gap + solved.errors.residual > _STEP_GAP, 1)
    return np.where(poor[1:-1], _SHARPER, np.where(poor[2:] | poor[:-2], 2, 1))


def at_junctions(contacts: Contacts, everywhere: bool, solved: Round) -> Array:
    """Split the steps at the junctions: `everywhere`, or only at the ends of inner arcs.

    A switch between bounds finds its own place later. The end of an arc between them does not,
    because that arc can stand in for a bang.
    """
    survey = contacts.recognised(solved.iterate, solved.sizes)
    unclear = np.zeros(len(survey.mesh.widths) + 2, dtype=bool)
    for control in np.flatnonzero(contacts.switching).tolist():
        labels = step_labels(contacts.form, survey, control)[0]
        tangent = [BOUNDARY + r for r in contacts.constraints if contacts.orders[r, control] > 1]
        inner = (labels > 0) & ~np.isin(labels, tangent)
        for first, last in runs(labels if everywhere else inner):
            # A limit that the control reaches at once is never only touched, however briefly.
            sure = last - first > 1 or (labels[first:last] >= BOUNDARY).any()
            if everywhere or (inner[first] and sure):
                junction = [first > 0 or inner[first], last < len(labels) or inner[first]]
                unclear[np.array([[first, first + 1], [last, last + 1]])[junction]] = True
    return np.where(unclear[1:-1], _SHARPER, 1)


def thinned(solved: Round) -> Array:
    """The survey's breaks, without every other one where the states can do with half."""
    easy = solved.errors.states * 2**solved.mesh.degree < _ROUGHLY
    spare = easy[1:] & easy[:-1] & (np.arange(len(easy) - 1) % 2 == 1)
    return np.asarray(solved.mesh.breaks[~np.pad(spare, 1)])
