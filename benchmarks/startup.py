"""The whole process of a command, against that of importing CasADi."""

from __future__ import annotations

import os
import subprocess
import sys
from functools import partial

import harness
from harness import alternating, milliseconds, table
from matplotlib.figure import Figure

BASE = 'python -c "import casadi"'
COMMANDS = {
    BASE: ["-c", "import casadi"],
    "ocp --help": ["-m", "ocp", "--help"],
    "ocp solve south_africa": ["-m", "ocp", "solve", "south_africa"],
    "ocp verify south_africa": ["-m", "ocp", "verify", "south_africa"],
}


def main() -> None:
    options = harness.options(__doc__)
    # An installed package has its bytecode, and both sides get the same BLAS threads.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "OPENBLAS_NUM_THREADS": "1"}
    run = partial(subprocess.run, env=environment, check=True, stdout=subprocess.DEVNULL)
    jobs = {name: partial(run, [sys.executable, *words]) for name, words in COMMANDS.items()}
    seconds = alternating(jobs, 1 if options.tiny else 21)
    lines = [[f"`{n}`", milliseconds(s), f"{s / seconds[BASE]:.1f}×"] for n, s in seconds.items()]
    figure = Figure((7, 2.4), layout="constrained")
    axes = figure.subplots()
    axes.barh(list(seconds)[::-1], list(seconds.values())[::-1])
    axes.set_xlabel("Time (s)")
    tables = [table("Start to finish", ["", "ms", "ratio"], lines)]
    harness.write(options.out, "startup", {"seconds": seconds}, tables, figure)


if __name__ == "__main__":
    main()
