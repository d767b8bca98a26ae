"""Reproduce the catalogue's five papers with the public API: their figures, tables and claims.

    python benchmarks/papers.py --out papers

Each paper gets a folder of figures and tables, named by its own numbering. `claims.md` sets what
it states beside what is found here. Every outcome is decided by a test on the computed values.
"""

from __future__ import annotations

import argparse
import sys
from importlib import import_module
from pathlib import Path

import pandas as pd
from reproductions.paper import ASSUMED, NOT, REPRODUCED, Paper

PAPERS = ("parental_care", "careful_careless", "south_africa", "education", "case_detection")


def main(arguments: list[str] | None = None) -> int:
    """Exit 1 if one of our own optima fails its check."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("papers"), metavar="DIR")
    parser.add_argument("--tiny", action="store_true", help="coarse grids, few checks and files")
    parser.add_argument("--only", choices=PAPERS, help="one paper")
    options = parser.parse_args(arguments)
    lines, claims, verdicts = [], [], []
    for name in [options.only] if options.only else PAPERS:
        paper = Paper(name, options.out, options.tiny)
        import_module(f"reproductions.{name}").reproduce(paper)
        paper.audit()
        part = [f"## `{name}`", "", "| The paper | Found | Outcome |", "|---|---|---|"]
        part += [f"| {' | '.join(claim[1:])} |" for claim in paper.claims]
        print("\n".join(part), end="\n\n", flush=True)
        lines += [*part, ""]
        claims += paper.claims
        verdicts += paper.verdicts
    table = pd.DataFrame(claims, columns=["paper", "stated", "found", "outcome"])
    table.to_csv(options.out / "claims.csv", index=False, encoding="utf-8-sig")
    counts = ", ".join(
        f"{(table.outcome == kind).sum()} {kind}" for kind in (REPRODUCED, ASSUMED, NOT)
    )
    agreed = verdicts.count("agree")
    summary = (
        f"{len(table)} claims: {counts}. The check agrees on {agreed} of {len(verdicts)} optima."
    )
    (options.out / "claims.md").write_text("\n".join([*lines, summary, ""]), encoding="utf-8")
    print(summary)
    return int(agreed < len(verdicts))


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(main())
