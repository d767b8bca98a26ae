"""Where a command's result goes: the terminal or JSON, files in --out, and a progress display."""

from __future__ import annotations

import logging
import shutil
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from ocp import progress
from ocp.errors import ModelError
from ocp.files import make_folder, same_file, write_text
from ocp.formatting import printable
from ocp.results.blocks import Table, as_text
from ocp.results.result import Result, json_pieces
from ocp.solution.timetable import Timetable

_PATIENCE = 0.5  # seconds of work before progress shows


class Output(ExitStack):
    """Entered for the length of a command."""

    def __init__(
        self, as_json: bool, folder: Path | None, figure_format: str, verbose: int
    ) -> None:
        super().__init__()
        self.as_json, self.folder, self.figure_format = as_json, folder, figure_format
        self.verbose = verbose
        self.written: list[str] = []
        self.verbatim = ""  # source for another program, printed in place of the summary
        self.remarks: list[str] = []  # printed last
        self._included: dict[str, Result] = {}
        self._began, self._display = time.monotonic(), None

    def __enter__(self) -> Output:
        if self.folder is not None:
            self.folder = make_folder(self.folder)
        if self.verbose:  # in place of the progress display, which would write over the log
            self._show_log(logging.INFO if self.verbose == 1 else logging.DEBUG)
        elif sys.stderr.isatty():
            self.enter_context(progress.listening(self._progress))
        return self

    def _show_log(self, level: int) -> None:
        logger, handler = logging.getLogger("ocp"), logging.StreamHandler(sys.stderr)
        self.callback(logger.setLevel, logger.level)
        self.callback(logger.removeHandler, handler)
        logger.setLevel(level)
        logger.addHandler(handler)

    def _progress(self, step: str, done: int | None, total: int | None) -> None:
        if self._display is None:
            if time.monotonic() - self._began < _PATIENCE:
                return
            self._display = self._start_display()
        display: Any = self._display
        count = "" if total is None else f"{done}/{total}"
        display.update(
            display.task_ids[0],
            description=printable(step),
            completed=done,
            total=total,
            count=count,
        )

    def _start_display(self) -> Any:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        display = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[count]}"),
            TimeElapsedColumn(),
            console=Console(file=sys.__stderr__),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        display.add_task("", total=None, count="")
        return self.enter_context(display)

    def path(self, name: str) -> Path:
        """The path of a file that is about to be written into --out."""
        assert self.folder is not None
        self.written.append(name)
        return self.folder / name

    def figure(self, name: str, result: Any, /, **options: Any) -> None:
        """Draw a result into --out, if there is one."""
        if self.folder is not None:
            from ocp.present.plotting import plot, save_figure

            progress.report("Drawing")
            save_figure(plot(result, **options), self.path(f"{name}.{self.figure_format}"))

    def protect(self, given: str, *names: str) -> None:
        """Refuse an --out in which one of these files is the one that the user gave."""
        if self.folder is not None and any(same_file(self.folder / name, given) for name in names):
            raise ModelError(f"--out would overwrite {given}. Choose another folder.")

    def table(self, name: str, table: Result | Table) -> None:
        """Write a table, or that of a result, into --out, if there is one."""
        if self.folder is not None:
            table.to_csv(self.path(f"{name}.csv"))

    def schedule(self, timetable: Timetable) -> None:
        """Write a schedule, if it has any periods, into --out as CSV and as a workbook."""
        if self.folder is not None and timetable.periods:
            timetable.to_csv(self.path("schedule.csv"))
            timetable.to_excel(self.path("schedule.xlsx"))

    def include(self, key: str, result: Result) -> None:
        """Print a further result after the main one, or under `key` in its JSON."""
        self._included[key] = result

    def finish(self, name: str, result: Result, **options: Any) -> None:
        """Print the result, and write its JSON into --out as `name`.json."""
        data: dict[str, Any] = {}
        if self.as_json or self.folder is not None:
            more = {key: other.to_dict() for key, other in self._included.items()}
            data = result._contents(**options) | more
        if self.folder is not None:
            write_text(self.path(f"{name}.json"), "".join([*json_pieces(data), "\n"]))
            self.remarks.append(f"Wrote into {self.folder}: {', '.join(self.written)}")
        text = ""
        if not self.as_json:
            blocks = result.shown(**options)
            blocks += [block for other in self._included.values() for block in other.shown()]
            width = min(shutil.get_terminal_size((100, 24)).columns, 110)
            text = self.verbatim or as_text([*blocks, *self.remarks], width)
        self.close()
        for piece in json_pieces(data) if self.as_json else ():
            click.echo(piece, nl=False)
        click.echo(text)
