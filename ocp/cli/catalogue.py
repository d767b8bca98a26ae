"""The commands `models` and `new`."""

from __future__ import annotations

import json
import os
import shlex
from pathlib import Path

import click

import ocp
from ocp.errors import ModelError
from ocp.files import read_text, write_text
from ocp.model import catalogue
from ocp.model.groups.sources import relocated
from ocp.model.groups.values import briefly
from ocp.model.reading.toml import MAX_FILE_SIZE
from ocp.model.sbml.translation import is_xml, translate
from ocp.results.blocks import Table, as_text

_json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


@click.command()
@_json_option
def models(as_json: bool) -> None:
    """List the models in the catalogue."""
    entries, rows = [], []
    for name in ocp.models():
        problem = ocp.load(name)
        tables = problem.tables
        lists = {
            key: list(getattr(problem, key))
            for key in ("states", "controls", "scenarios", "strategies", "assumed")
        }
        entries.append({"name": name, "title": tables.title, "source": tables.source, **lists})
        rows += [(name, tables.title), ("", tables.source)]
        for key, names in lists.items():
            rows += [("", f"{key}: {', '.join(briefly(names, tables.families))}")] * bool(names)
    click.echo(json.dumps({"models": entries}) if as_json else as_text([Table((), rows)], 100))


@click.command()
@click.argument("name")
@click.option("--like", metavar="MODEL", help="Copy this model or SBML file, not the template.")
@_json_option
def new(name: str, like: str | None, as_json: bool) -> None:
    """Write NAME.toml: a commented model that solves as it is."""
    path = Path(name if name.lower().endswith(".toml") else f"{name}.toml")
    if path.name.lower() in (".toml", "..toml"):
        raise ModelError(f"{name!r} does not name a file. Give a name, as in: ocp new sir")
    if os.path.lexists(path):
        raise ModelError(f"{path} exists already. Choose another name, or remove the file.")
    source = Path(__file__).with_name("template.toml") if like is None else catalogue.locate(like)
    text = read_text(source, MAX_FILE_SIZE)
    if is_xml(text):
        translation = translate(text, str(source))
        catalogue.load_translated(translation, str(source))
        text, command = translation.text, "simulate"
    else:
        command = "verify"
        catalogue.load_text(text, str(source))
        text = relocated(text, str(source), path)
    write_text(path, text)
    message = f"Wrote {path}. Edit it, then run: ocp {command} {shlex.quote(str(path))}"
    click.echo(json.dumps({"path": str(path)}) if as_json else message)
