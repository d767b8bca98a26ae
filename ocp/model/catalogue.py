"""Finding a model by its name in the catalogue or by its path, and loading it."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from ocp.errors import ModelError, suggest
from ocp.files import PathLike, as_path, read_text
from ocp.model.origin import Origin
from ocp.model.problem import Problem, from_tables
from ocp.model.reading import table_reader
from ocp.model.reading.toml import MAX_FILE_SIZE, read_tables
from ocp.model.sbml.translation import Translation, is_xml, translate
from ocp.numerics.signals import passing_on_signals


def _folder() -> Path:
    # A wheel carries the files inside the package; a checkout has them beside it.
    here = Path(__file__).resolve().parent
    return here / "models" if (here / "models").is_dir() else here.parents[1] / "models"


def models() -> tuple[str, ...]:
    """List the catalogue.

    Returns:
        The names of its models, in alphabetical order.

    Examples:
        >>> "south_africa" in ocp.models()
        True
    """
    return tuple(sorted(path.stem for path in _folder().glob("*.toml")))


def locate(model: PathLike) -> Path:
    """The file of a path, which may leave out `.toml`, or of a name in the catalogue."""
    name = str(as_path(model))
    if os.path.exists(name) and not os.path.isdir(name):
        return Path(name)
    if name in models():
        return _folder() / f"{name}.toml"
    if os.path.isfile(f"{name}.toml"):
        return Path(f"{name}.toml")
    if os.path.isdir(name):
        raise ModelError(f"{name}: this is a folder. Give a model file.")
    folder, file = os.path.split(name)
    nearby = [] if folder else list(models())
    with suppress(OSError, ValueError):
        # Editors on Windows like to add .txt.
        nearby += sorted(
            other
            for other in os.listdir(folder or ".")
            if ".toml" in other or other.endswith((".xml", ".sbml"))
        )
    raise ModelError(
        f"{name[:200]}: no such model file, and no such model in the catalogue. "
        + (suggest(file, nearby) if nearby else "Check the path.")
    )


@passing_on_signals
def load(model: PathLike) -> Problem:
    """Read a model.

    Args:
        model: A name in the catalogue, or the path of a model file or an SBML file. `.toml` may be
            left out. A file of exactly that name comes before the catalogue.

    Returns:
        The problem.

    Raises:
        ModelError: There is no such model, or the file has a fault.

    Examples:
        >>> list(ocp.load("education").states)
        ['S', 'I1', 'I2', 'A']
    """
    path = locate(model)
    file = path.name if path.parent == _folder() else str(path)
    text = read_text(path, MAX_FILE_SIZE)
    return load_translated(translate(text, file), file) if is_xml(text) else load_text(text, file)


def load_translated(translation: Translation, file: str) -> Problem:
    """The problem of a translation of `file`. Errors name no line, since its lines are others."""
    origin = Origin(file, timetable=translation.timetable)
    return from_tables(table_reader.read(read_tables(translation.text, file), origin), origin)


def load_text(text: str, file: str) -> Problem:
    """The problem that `text` states. Errors name `file`."""
    origin = Origin(file, text)
    return from_tables(table_reader.read(read_tables(text, file), origin), origin)
