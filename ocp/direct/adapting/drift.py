"""The optimiser may move a wave onto whichever intervals are too long for it, where it costs less.

Refining only there would chase the wave for ever, so the whole mesh is refined instead.
"""

from __future__ import annotations

import numpy as np

from ocp.direct.adapting.estimate import Estimate
from ocp.direct.transcription.mesh import Mesh
from ocp.numerics.batch import Array
from ocp.rewriting.bolza import StandardForm

_HARMLESS, _GAIN = 1e-4, 10  # above that error, a round that works gains at least this factor
_AT_FIRST = 0.1  # a larger error on a first mesh comes from a wave that it hides
_OF_THE_STATES = 0.01  # their error counts too, unless the objective shows that it is harmless
_FINER = 3  # than the worst interval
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
    """Into how many pieces each interval goes, for all to be shorter than the worst."""
    worst = mesh.widths[found.states.argmax()]
    width = max(worst / _FINER, np.ptp(mesh.breaks) / _MOST_INTERVALS)
    return np.asarray(np.floor(mesh.widths / width + 0.5))
