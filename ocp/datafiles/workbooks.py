"""The rows of a workbook's sheets, as somebody who opens the file sees them.

A merged cell stores its value once, in its top left corner, and a formula stores the result that
was last calculated, if there is one. openpyxl's quick reader tells of neither, so each sheet's XML
is first looked through for them.
"""

from __future__ import annotations

import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple
from xml.parsers import expat

from ocp.datafiles.numerals import Merged, Uncalculated
from ocp.errors import ModelError, suggest
from ocp.files import PathLike

MAX_UNPACKED = 100_000_000  # bytes

Rows = Iterator[tuple[int, list[Any]]]  # each row's number, from 1, and its values


class Sheet(NamedTuple):
    """`source` names the sheet in messages."""

    title: str
    source: str
    rows: Rows


@contextmanager
def open_sheets(path: PathLike, sheet: str | None) -> Iterator[list[Sheet]]:
    """The sheet of this name, or else all that are visible. Read their rows inside the block."""
    import openpyxl

    try:
        with open(path, "rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            archive = zipfile.ZipFile(file)
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED:
                raise ModelError(
                    f"{path}: unpacks to more than the limit of {MAX_UNPACKED // 10**6} MB. "
                    "Save the table alone."
                )
            pages = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            stale = _asks_for_calculation(archive)
            yield [
                Sheet(
                    page.title,
                    f"{path}, sheet '{page.title}'" if len(pages) > 1 else str(path),
                    _rows(page, stale),
                )
                for page in _chosen(pages, path, sheet)
            ]
    except (ModelError, MemoryError):
        raise
    except Exception:  # a damaged archive fails in zipfile, zlib, the XML parser or openpyxl
        raise ModelError(
            f"{path}: not an Excel workbook, or a damaged one. Save it again, as .xlsx or as CSV."
        ) from None


def _chosen(pages: list[Any], path: PathLike, sheet: str | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    if named := [page for page in pages if page.title.casefold() == str(sheet).casefold()]:
        return named
    remedy = suggest(str(sheet), [page.title for page in pages])
    raise ModelError(f"{path}: there is no sheet '{sheet}'. {remedy}")


def _asks_for_calculation(archive: zipfile.ZipFile) -> bool:
    """Libraries that write formulas but cannot calculate them ask the spreadsheet to, on opening.

    openpyxl has this flag too, but reports it as set where it is absent.
    """
    parts = [archive.read(name) for name in archive.namelist() if name.endswith("/workbook.xml")]
    flags = (b'fullCalcOnLoad="1"', b'fullCalcOnLoad="true"')
    return any(flag in part for part in parts for flag in flags)


class _Merge(NamedTuple):
    """A range of merged cells. Rows and columns count from 1, and both ends are included."""

    left: int
    top: int
    right: int
    bottom: int


class _Layout:
    """What a sheet's XML says beside the values."""

    def __init__(self, xml: IO[bytes]) -> None:
        from openpyxl.utils import coordinate_to_tuple, range_boundaries

        self._position, self._range = coordinate_to_tuple, range_boundaries
        self.merges: dict[int, list[_Merge]] = defaultdict(list)  # by their top rows
        self.used_columns: set[int] = set()
        self.results: dict[tuple[int, int], str] = {}  # of the formulas, by row and column
        self._row = self._column = 0
        self._holds_text = self._in_value = False
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler, parser.CharacterDataHandler = self._open, self._read
        parser.ParseFile(xml)

    def _open(self, name: str, attributes: dict[str, str]) -> None:
        space, _, tag = name.rpartition(" ")
        self._in_value = tag in ("v", "t")
        if "schemas.microsoft.com" in space:  # extensions have formulas of their own
            return
        if tag == "row":
            self._row, self._column = int(float(attributes.get("r", self._row + 1))), 0
        elif tag == "c":
            place = attributes.get("r")
            self._column = self._position(place)[1] if place else self._column + 1
            self._holds_text = attributes.get("t") == "str"
        elif tag == "f":
            self.used_columns.add(self._column)
            if not self._holds_text:  # whose result may well be empty
                self.results[self._row, self._column] = ""
        elif tag == "mergeCell" and None not in (corners := self._range(attributes["ref"])):
            self.merges[corners[1]].append(_Merge(*corners))

    def _read(self, text: str) -> None:
        if self._in_value and text.strip():
            self.used_columns.add(self._column)
            if (self._row, self._column) in self.results:
                self.results[self._row, self._column] += text.strip()

    def uncalculated(self, stale: bool) -> dict[int, list[int]]:
        """By row, the columns of the formulas that have no result.

        In a `stale` workbook 0 stands in for one, unless the column shows that results were given.
        """
        given = {column for (_, column), result in self.results.items() if result not in ("", "0")}
        found = defaultdict(list)
        for (row, column), result in self.results.items():
            if not result or (stale and column not in given):
                found[row].append(column)
        return found


def _rows(page: Any, stale: bool) -> Rows:
    with page._get_source() as xml:
        layout = _Layout(xml)
    uncalculated, columns = layout.uncalculated(stale), sorted(layout.used_columns)
    reaching: list[tuple[_Merge, Any]] = []  # the merged cells that reach this row, with values
    page.reset_dimensions()  # some programs record a wrong size
    for number, stored in enumerate(page.iter_rows(values_only=True), start=1):
        values = dict(enumerate(stored, start=1))
        values |= dict.fromkeys(uncalculated.get(number, ()), Uncalculated("0"))
        reaching = [(merge, value) for merge, value in reaching if merge.bottom >= number]
        reaching += [(merge, values.get(merge.left)) for merge in layout.merges.get(number, ())]
        own = [column for column, value in values.items() if value is not None]
        # A title across the table stays one cell. Rows and columns that hold nothing of their own
        # only make their neighbours larger.
        is_title = own == columns[:1]
        for merge, value in reaching if own and not is_title else ():
            for column in columns:
                if merge.left <= column <= merge.right and values.get(column) is None:
                    values[column] = _copy(value)
        yield number, [values.get(column + 1) for column in range(max(values, default=0))]


def _copy(value: Any) -> Any:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return Merged(repr(value).removesuffix(".0")) if is_number else value
