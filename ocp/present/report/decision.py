"""What the page for a decision computes besides the report's analysis: a plan and its forecast."""

from __future__ import annotations

from dataclasses import dataclass

from ocp.errors import Error
from ocp.planning.evidence import Evidence
from ocp.planning.forecasting import Forecast, forecast
from ocp.planning.hedging import robust
from ocp.present.report.analysis import Analysis, Settings, attempt
from ocp.solution.solution import Solution
from ocp.verification.verdict import Verification


@dataclass(frozen=True)
class Decision:
    """`policy` is the optimum at the estimates, or with a `chance` one for many draws.

    `check` is of that policy. `stale` names the columns that the model predicts unlike the fit.
    """

    policy: Solution | Error
    check: Verification | Error
    chance: float | None
    forecast: Forecast
    stale: tuple[str, ...]
    notes: tuple[str, ...] = ()


def decide(analysis: Analysis, evidence: Evidence, settings: Settings) -> Decision:
    """Raises `SolveError` only if nothing can be forecast."""
    policy, check, notes = analysis.solution, analysis.check, tuple[str, ...]()
    if settings.chance is not None:
        hedged = attempt(
            robust,
            evidence.problem,
            vary=evidence.joint,
            chance=settings.chance,
            fresh=0,
            method=settings.method,
            tol=settings.tol,
            seed=settings.seed,
        )
        if isinstance(hedged, Error):
            policy = check = hedged
        else:
            policy, check, notes = hedged.verification.solution, hedged.verification, hedged.notes
    assert settings.samples is not None
    followed = policy if isinstance(policy, Solution) else None
    # Another seed than that of the futures, so that the forecast tries the plan on fresh draws.
    found = forecast(evidence, followed, settings.samples, settings.seed + 1)
    return Decision(policy, check, settings.chance, found, tuple(evidence.stale_columns()), notes)
