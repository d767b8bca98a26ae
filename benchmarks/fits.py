"""What a fit costs at default settings: a plain one, one with a lag, and one with a date.

Each time is CPU time, of `ocp.fit` once the libraries are loaded, and of the whole command. To time
another release, put its folder on PYTHONPATH.
"""

from __future__ import annotations

import subprocess
import sys
from functools import partial

import harness
from matplotlib.figure import Figure

import ocp

FOLDER = harness.HERE.parent / "tests" / "fitting" / "waves"
CASES, DEATHS = {"cases": "reported*integral(new)"}, {"deaths": "integral(dying)"}
OPTIONS = {"loss": "poisson", "origin": "2024-01-07"}
FITS = {
    "fit_plain": ("fit_lagged.csv", "beta,reported", CASES),
    "fit_lagged": ("fit_lagged.csv", "beta,reported,ifr,lag", CASES | DEATHS),
    "fit_change": ("fit_change.csv", "beta,beta2,change", CASES),
}


def in_python(name: str) -> None:
    """One fit in this process."""
    data, estimate, observe = FITS[name]
    ocp.fit(FOLDER / f"{name}.toml", FOLDER / data, estimate, observe, **OPTIONS)


def as_command(name: str) -> None:
    """The same in a process of its own."""
    data, estimate, observe = FITS[name]
    flags = [f"--{key}={value}" for key, value in (OPTIONS | {"estimate": estimate}).items()]
    flags += [f"--observe={column}={formula}" for column, formula in observe.items()]
    command = [sys.executable, "-m", "ocp", "fit", f"{name}.toml", data, *flags]
    subprocess.run(command, cwd=FOLDER, check=True, capture_output=True)


def main() -> None:
    options = harness.options(__doc__)
    names, rounds = (["fit_plain"], 1) if options.tiny else (list(FITS), 5)
    in_python("fit_plain")  # so that nothing is timed loading the libraries
    ways = {"ocp.fit": in_python, "command": as_command}
    times = {
        way: harness.alternating({name: partial(job, name) for name in names}, rounds)
        for way, job in ways.items()
    }
    lines = [
        [
            name,
            *(f"{row[name]:.2f} ({row[name] / row['fit_plain']:.1f}×)" for row in times.values()),
        ]
        for name in names
    ]
    figure = Figure((5, 2.4), layout="constrained")
    axes = figure.subplots()
    for (way, row), marker in zip(times.items(), "ox", strict=True):
        axes.plot(list(row.values()), names, marker, label=way)
    axes.set(xlabel="CPU seconds", xlim=0)
    axes.legend()
    tables = [harness.table("Fits", ["", *(f"{way} (s)" for way in ways)], lines)]
    harness.write(options.out, "fits", times, tables, figure)


if __name__ == "__main__":
    main()
