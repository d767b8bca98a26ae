"""Optimal control for epidemic models, checked against Pontryagin's principle.

This is the one list of public names. Each is imported on first use, so that a command loads only
the libraries that it needs.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ocp.epidemic.branches import bifurcation as bifurcation
    from ocp.epidemic.effective import effective_r as effective_r
    from ocp.epidemic.equilibrium import equilibria as equilibria
    from ocp.epidemic.grid import r0_grid as r0_grid
    from ocp.epidemic.indices import sensitivity as sensitivity
    from ocp.epidemic.lyapunov import global_stability as global_stability
    from ocp.epidemic.reproduction import r0 as r0
    from ocp.errors import Error as Error
    from ocp.errors import ModelError as ModelError
    from ocp.errors import SolveError as SolveError
    from ocp.model.catalogue import load as load
    from ocp.model.catalogue import models as models
    from ocp.model.problem import Problem as Problem
    from ocp.present.plotting import plot as plot
    from ocp.present.reporting import report as report
    from ocp.solution.simulation import simulate as simulate
    from ocp.solution.solution import Solution as Solution
    from ocp.solution.storage import load_solution as load_solution
    from ocp.solving import solve as solve
    from ocp.studies.comparison import compare as compare
    from ocp.studies.fitting import fit as fit
    from ocp.studies.frontier import icer as icer
    from ocp.studies.sampling import uncertainty as uncertainty
    from ocp.studies.scanning import scan as scan
    from ocp.symbolic.derivation import derive as derive
    from ocp.validate.auditing import audit as audit
    from ocp.validate.verification import Verification as Verification
    from ocp.validate.verification import verify as verify

__version__ = "0.1.0"

_HOMES = {
    "Error": "errors",
    "ModelError": "errors",
    "SolveError": "errors",
    "Problem": "model.problem",
    "load": "model.catalogue",
    "models": "model.catalogue",
    "Solution": "solution.solution",
    "load_solution": "solution.storage",
    "simulate": "solution.simulation",
    "solve": "solving",
    "Verification": "validate.verification",
    "verify": "validate.verification",
    "derive": "symbolic.derivation",
    "audit": "validate.auditing",
    "r0": "epidemic.reproduction",
    "effective_r": "epidemic.effective",
    "r0_grid": "epidemic.grid",
    "equilibria": "epidemic.equilibrium",
    "global_stability": "epidemic.lyapunov",
    "bifurcation": "epidemic.branches",
    "sensitivity": "epidemic.indices",
    "icer": "studies.frontier",
    "compare": "studies.comparison",
    "scan": "studies.scanning",
    "uncertainty": "studies.sampling",
    "fit": "studies.fitting",
    "report": "present.reporting",
    "plot": "present.plotting",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ocp' has no attribute '{name}'")
    value = globals()[name] = getattr(import_module(f"ocp.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
