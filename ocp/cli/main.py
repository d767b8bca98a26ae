"""The command `ocp`: finds the subcommand, and turns failures into messages and exit codes."""

from __future__ import annotations

import gc
import json
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NoReturn

import click

import ocp
from ocp.errors import Error, ModelError, ModelWarning, suggest
from ocp.formatting import printable

# A command's module is imported only when it runs: some of their libraries take a second to load.
_COMMANDS = {
    "models": ("catalogue", "List the models in the catalogue."),
    "new": ("catalogue", "Write a commented model file to start from."),
    "simulate": ("solving", "Integrate a model with its controls off or held constant."),
    "solve": ("solving", "Find the optimal controls."),
    "verify": ("solving", "Solve, and check the result against Pontryagin's principle."),
    "derive": ("optimality", "Print the Hamiltonian, the adjoint equations and the control laws."),
    "audit": ("optimality", "Check equations derived by hand, from [claims]."),
    "r0": ("thresholds", "The basic reproduction number and its sensitivity indices."),
    "equilibria": ("thresholds", "The equilibria and their stability."),
    "bifurcation": ("thresholds", "The direction of the bifurcation at R0 = 1, and its branches."),
    "compare": ("economics", "Solve each strategy, and rank them by cost-effectiveness."),
    "icer": ("economics", "Rank the strategies in a table of your own."),
    "scan": ("ensembles", "Solve over a grid of values."),
    "uncertainty": ("ensembles", "Solve over random samples of the parameters."),
    "robust": ("planning", "Find one policy for several futures."),
    "replan": ("planning", "Plan again and again, against a true system with other values."),
    "tradeoff": ("planning", "Find the efficient curve between two totals."),
    "fit": ("fitting", "Estimate parameters from data."),
    "report": ("reporting", "Write the whole analysis as one HTML page, with its files."),
}
# What people look for as a command, and where it is.
_ELSEWHERE = {
    "sensitivity": "`ocp r0` has the indices of R0, and with --solve those of the objective.",
    "plot": "Give a command --out DIR, and it writes its figures there.",
}
_INTERRUPTED = 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            if ctx.resilient_parsing:
                return None
            remedy = _ELSEWHERE.get(cmd_name) or suggest(cmd_name, _COMMANDS)
            raise click.UsageError(f"There is no command '{cmd_name}'. {remedy}")
        command: click.Command = getattr(
            import_module(f"ocp.cli.{_COMMANDS[cmd_name][0]}"), cmd_name
        )
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, text) for name, (_, text) in _COMMANDS.items()])


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(ocp.__version__, prog_name="epi-ocp")
def cli() -> None:
    """Optimal control for epidemic models, checked against Pontryagin's principle.

    MODEL is a name from `ocp models` or the path of a model file. Try: ocp verify south_africa

    Exit 0: done. Exit 1: no optimum, or a check failed. Exit 2: bad input.
    """


def main(arguments: list[str] | None = None) -> NoReturn:
    """Run the command line and exit."""
    arguments = sys.argv[1:] if arguments is None else arguments
    # The matrices are small, and starting BLAS's threads takes longer than they save.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # Greek names on a legacy console
    try:
        with _plain_warnings():
            sys.exit(cli.main(arguments, "ocp", standalone_mode=False) or 0)
    except (click.Abort, KeyboardInterrupt):
        _fail("Interrupted.", _INTERRUPTED, arguments)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        sys.exit(0)
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "ocp"
        _fail(f"Error: {error.format_message()} See '{path} --help'.", 2, arguments)
    except Error as error:
        _fail(f"Error: {error}", 2 if isinstance(error, ModelError) else 1, arguments)
    except MemoryError:
        _fail("Error: out of memory. Loosen --tol, or make the model smaller.", 1, arguments)


def program() -> NoReturn:
    """`main` as a process of its own, which need not collect garbage as it starts or ends."""
    # A report keeps nearly all that it makes, where an ensemble leaves garbage with each sample.
    gc.set_threshold(1_000_000 if sys.argv[1:2] == ["report"] else 50_000)
    try:
        main()
    finally:
        gc.freeze()


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each doubt about the model once, as a line of its own with no source code."""
    usual, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, ModelWarning):
            usual(message, category, *place)
        elif str(message) not in shown:
            shown.add(str(message))
            _tell(f"Warning: {message}")

    with warnings.catch_warnings(action="always", category=ModelWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _tell(message: str) -> None:
    click.echo(printable(message), err=True)


def _fail(message: str, code: int, arguments: list[str]) -> NoReturn:
    _tell(message)
    if "--json" in arguments:
        status = {1: "failed", 2: "bad input", _INTERRUPTED: "interrupted"}[code]
        click.echo(json.dumps({"status": status, "message": message.removeprefix("Error: ")}))
    sys.exit(code)
