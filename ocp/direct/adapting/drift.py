"""Detect an epidemic wave that drifts from mesh to mesh, and refine the whole mesh.

A wave costs too little on intervals that are too long to resolve it, so the optimiser may move it
there. Local refinement would only move it on to the next long interval. The symptom is an error
that fails to fall from one mesh to the next.
"""

from __future__ import annotations

import numpy as np

from ocp.direct.adapting.estimate import Estimate
from ocp.direct.transcription.mesh import Mesh
from ocp.numerics.batch import Array
from ocp.rewriting.bolza import StandardForm

_HARMLESS, _GAIN = 1e-4, 10  # above the first, refining should divide the error by the second
_AT_FIRST = 0.1  # a larger error on the first mesh indicates an unresolved wave
# The weight of the states' error. It counts for no more than the objective's error divided by this.
_OF_THE_STATES = 0.01
_FINER = 3  # the new intervals are this many times shorter than the one with the worst error
_MOST_INTERVALS = 200


class Drift:
    """Watches the errors of successive meshes. Only a model with logarithms has such waves."""

    def __init__(self, form: StandardForm) -> None:
        self._waves, self._expected = bool(form.bolza.logarithms), _AT_FIRST

    def shows_in(self, found: Estimate) -> bool:
        """Whether the error of the next mesh has failed to fall."""
        residual = found.residual.sum()
        error = np.clip(_OF_THE_STATES * found.states.max(), residual, residual / _OF_THE_STATES)
        drifting, self._expected = error > max(self._expected, _HARMLESS), error / _GAIN
        return self._waves and bool(drifting)


def even_pieces(mesh: Mesh, found: Estimate) -> Array:
    """The number of pieces for each interval that gives a fine, nearly uniform mesh."""
    worst = mesh.widths[found.states.argmax()]
    width = max(worst / _FINER, np.ptp(mesh.breaks) / _MOST_INTERVALS)
    return np.asarray(np.floor(mesh.widths / width + 0.5))
