"""The one CSV reader and the one CSV writer."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from hpcgia.arrays import Real
from hpcgia.errors import InputError
from hpcgia.formats.columns import OTHER_UNIT, UNITS, Column, unit_in
from hpcgia.formats.source import Source
from hpcgia.formats.text import check_size, decode, fault, listed, shown, to_number, written

MAX_TABLE_BYTES = 256 << 20
MAX_ROWS = 4_000_000
MAX_COLUMNS = 2_000
_HEADER_SEARCH_ROWS = 200
_DELIMITERS = ";\t,| "
# A spreadsheet's error values also start with #, and their rows must not vanish as comments.
_COMMENT = re.compile(r"#(?!N/A|NV|#+$|[A-Z/0]+[!?])|```")
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """A table's cells as trimmed text. `lines[i]` is the file's line (from 1) that holds `rows[i]`.

    `remarks` are the lines above the header, and the comments.
    """

    name: str
    columns: tuple[Column, ...]
    rows: list[list[str]]
    lines: list[int]
    header_line: int
    delimiter: str
    variables: frozenset[str] = frozenset()
    remarks: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, *names: str) -> int | None:
        """The index of the column with one of these names, whatever its letter case and unit."""
        wanted = {Column.parse(name, self.variables).name for name in names}
        found = [index for index, column in enumerate(self.columns) if column.name in wanted]
        # A title may give its unit twice, as `x_mm [mm]` does.
        found = found or [
            index
            for index, column in enumerate(self.columns)
            if column.name in names and column.name.endswith(f"_{column.unit}")
        ]
        if len(found) > 1:
            # Variables may differ in no more than their case, as L and l do.
            exact = [index for index in found if self.columns[index].title in names]
            if len(exact) == 1 and len(names) == 1:
                return exact[0]
            titles = listed([self.columns[index].title for index in found])
            raise fault(self.name, self.header_line, f"the columns {titles} all give {names[0]}; keep one")
        return found[0] if found else None

    def require(self, *names: str) -> int:
        index = self.find(*names)
        if index is None:
            titles = listed([column.title for column in self.columns])
            raise fault(self.name, self.header_line, f"no column is named {names[0]}; there are {titles}")
        return index

    def texts(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]

    def numbers(self, index: int, unit: str | None = None, allow_blank: bool = False) -> Real:
        """A column's finite numbers, brought to `unit` (mm, deg, ghz or dbi) if one is given.

        With `allow_blank`, an empty cell or NaN gives NaN.
        """
        column = self.columns[index]
        scale = column.scale(unit) if unit else 1.0
        if scale is None:
            raise fault(
                self.name,
                self.header_line,
                f"the unit of column {shown(column.title)} cannot be converted to {unit}; give it in {unit}",
            )
        cells = self.texts(index)
        joined = "".join(cells)
        if "," in joined:
            self._check_decimal_comma(index)
            cells = [cell.replace(",", ".") for cell in cells]
        elif "." in joined and self.delimiter == ";" and self._comma_cell:
            self._check_decimal_comma(index)
        values = np.full(len(cells), np.nan)
        if "_" not in joined:
            with suppress(ValueError):
                values = np.array(cells, float)
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if allow_blank and cells[row].lower() in ("", "nan"):
                continue
            values[row] = self._number(cells[row], row, index, unit, scale)
        if np.any(huge := np.abs(values) > 1e100):
            raise self.fault(int(np.argmax(huge)), f"{shown(column.title)} is out of range")
        return values * scale

    def unused(self, used: Iterable[int | None]) -> list[str]:
        """The titles of the other columns that hold anything."""
        others = sorted(set(range(len(self.columns))) - set(used))
        return [self.columns[index].title for index in others if any(self.texts(index))]

    def fault(self, row: int, cause: str) -> InputError:
        return fault(self.name, self.lines[row], cause)

    def _number(self, cell: str, row: int, index: int, unit: str | None, scale: float) -> float:
        """A cell that is no plain number may still be one with its own unit, such as 2.5mm."""
        value = to_number(cell)
        if value is None and unit and (match := re.fullmatch(r"(.*[\d.])\s*([^\d.\s]+)", cell)):
            number, size = to_number(match[1]), UNITS[unit].get(unit_in(match[2]) or "")
            if number is not None and size:
                value = number * size / scale
        if value is None:
            held = f"holds {shown(self.rows[row][index])}" if cell else "is empty"
            raise self.fault(row, f"column {shown(self.columns[index].title)} {held}; it needs a number")
        return value

    @cached_property
    def _comma_cell(self) -> str | None:
        """A number with a comma in it, preferably one where the comma cannot be grouping thousands."""
        found = None
        for cell in (cell for row in self.rows for cell in row if "," in cell):
            if to_number(cell.replace(",", ".")) is not None:
                found = cell
                if not _GROUPED.fullmatch(cell):
                    break
        return found

    def _check_decimal_comma(self, index: int) -> None:
        example = self._comma_cell
        if example is None:
            return
        doubtful = self.delimiter != ";" and _GROUPED.fullmatch(example)
        for row, cell in enumerate(self.texts(index)):
            if "." in cell:
                raise self.fault(
                    row,
                    f"{shown(cell)} has a point where {shown(example)} has a comma; "
                    "use one decimal mark and no thousands separator",
                )
            if doubtful and "," in cell:
                raise self.fault(
                    row, f"the comma in {shown(cell)} may mark decimals or thousands; use decimal points"
                )


def read_table(
    source: Source, expected: Iterable[str] = (), variables: Iterable[str] = (), also: Iterable[str] = ()
) -> Table:
    """Reads a header and its rows. Names in `expected` help to tell the header from titles above it.

    So do those in `also`, which no message offers. `variables` are the user's own names, whose last word is
    no unit even if it looks like one.
    """
    lines = _lines(source)
    whole = frozenset(name.casefold() for name in variables)
    return _table(source, lines, *_find_header(source.name, lines, expected, also, whole), whole)


def read_untitled(source: Source, is_header: Callable[[str], object]) -> Table | None:
    """The table, if no line above its numbers can be their titles. A comment can only if it `is_header`."""
    lines = _lines(source)
    for number, line in enumerate(lines[:_HEADER_SEARCH_ROWS]):
        for delimiter in _DELIMITERS:
            cells = _cells(line, delimiter)
            if len(cells) > 1 and all(map(_is_number, cells)):
                above = [text for text in lines[:number] if text.strip() and not text.startswith("sep=")]
                above = [text for text in above if text.lstrip()[0] not in "#%!" or is_header(text[:10_000])]
                if any(len(_cells(text, delimiter)) > 1 or re.search('[="]', text) for text in above):
                    return None
                return _table(source, lines, delimiter, number, (Column("", "", ""),) * len(cells))
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    words = line.split() if delimiter == " " else line.strip().rstrip(delimiter).split(delimiter)
    return [word.strip().strip('"') for word in words]


def _lines(source: Source) -> list[str]:
    check_size(source, MAX_TABLE_BYTES)
    text = decode(source)
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{source.name}: more than the limit of {MAX_ROWS:,} rows")
    return text.split("\n")


def _table(
    source: Source,
    lines: list[str],
    delimiter: str,
    header_line: int,
    columns: tuple[Column, ...],
    whole: frozenset[str] = frozenset(),
) -> Table:
    rows, numbers, remarks, width = [], [], [], len(columns)
    titles = [column.title for column in columns]
    for line, cells in _split(source.name, lines, delimiter):
        if cells[:width] == titles:
            continue
        if line <= header_line or _COMMENT.match(cells[0]):
            remarks += [lines[line - 1][:400]] if line != header_line or not any(titles) else []
            continue
        if len(cells) < width or any(cells[width:]):
            hint = "; with decimal commas, separate by semicolons" if len(cells) > width else ""
            raise fault(
                source.name,
                line,
                f"{len(cells)} values where the header on line {header_line} has {width}{hint}",
            )
        rows.append(cells[:width])
        numbers.append(line)
    if rows and _is_unit_row(rows[0]):
        numbers.pop(0)
        columns = tuple(
            Column(column.title, column.name, unit_in(cell) or _other_unit(cell) or column.unit)
            for column, cell in zip(columns, rows.pop(0), strict=True)
        )
    if not rows:
        raise fault(source.name, header_line, "no rows follow the header")
    if len(rows) > 1:
        for above, cell in zip(*rows[-2:], strict=True):
            if _TOTAL.fullmatch(cell) and cell != above and _adds_up(rows):
                raise fault(source.name, numbers[-1], f"{shown(cell)} is a row of totals; remove it")
    return Table(source.name, columns, rows, numbers, header_line, delimiter, whole, tuple(remarks))


def _split(name: str, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not blank, each with its line number."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if len(cells) > MAX_COLUMNS:
                raise fault(name, start, f"more than the limit of {MAX_COLUMNS:,} columns")
            if reader.line_num > start and any(cell.count(delimiter) >= len(cells) - 1 for cell in cells):
                raise fault(name, start, "a quotation mark is not closed")
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise fault(name, start, "a quotation mark is not closed, or a value is too long") from None


def _is_number(cell: str) -> bool:
    return to_number(cell.replace(",", ".")) is not None


def _adds_up(rows: list[list[str]]) -> bool:
    """Whether some column ends in the sum of its other numbers."""
    for cells in zip(*rows, strict=True):
        *above, last = (to_number(cell.replace(",", ".")) for cell in cells)
        if last is not None and np.isclose(last, sum(filter(None, above)), rtol=1e-3):
            return True
    return False


def _other_unit(cell: str) -> str:
    unit = cell.strip("[]() ")
    # Alone, f and h are more often titles than farads and henries.
    return unit.casefold() if OTHER_UNIT.fullmatch(unit) and (len(unit) > 1 or unit == "V") else ""


def _is_unit_row(cells: list[str]) -> bool:
    return all(unit_in(cell) or _other_unit(cell) or not cell.strip("-[]() ") for cell in cells)


def _find_header(
    name: str, lines: list[str], expected: Iterable[str], also: Iterable[str], variables: frozenset[str]
) -> tuple[str, int, tuple[Column, ...]]:
    """The delimiter and row of words that best account for the expected names and the numbers below."""
    wanted = {Column.parse(title, variables).name for title in expected}
    known = wanted | set(also)
    best, best_score, broken = None, (0, 0, 0), None
    for delimiter in _DELIMITERS:
        rows: list[Row] = []
        # A wrong delimiter may break the quoting; the right one's faults are raised with the rows.
        try:
            rows.extend(islice(_split(name, lines, delimiter), _HEADER_SEARCH_ROWS))
        except InputError as error:
            broken = error
        for position, (line, cells) in enumerate(rows):
            filled = [cell for cell in cells if cell]
            if any(map(_is_number, filled)):
                if len(filled) > 1 and all(map(_is_number, filled)):
                    break
                continue
            if delimiter == " " and cells[0] in "#%":
                cells = cells[1:]
            if max(map(len, filled)) > 1000 or _is_unit_row(cells):
                continue
            while cells and not cells[-1]:
                cells = cells[:-1]
            after = (row for _, row in rows[position + 1 :] if not _COMMENT.match(row[0]))
            below = next((row for row in after if not _is_unit_row(row)), [])
            if delimiter == " " and len(cells) > len(below):
                cells = _spaced_titles(lines[line - 1], len(below)) or cells
            columns = tuple(Column.parse(cell, variables) for cell in cells)
            fits = len(below) >= len(cells) and not any(below[len(cells) :])
            # Blanks also part the words of one title, where a name proves nothing.
            matches = len(known & {column.name for column in columns}) if fits or delimiter != " " else 0
            numeric = sum(_is_number(b) for cell, b in zip(cells, below, strict=False) if cell)
            score = (matches, fits and numeric > 0, numeric)
            # Of two comments above the numbers, the nearer is the header.
            if score > best_score or (score == best_score and best and _nearer(best, delimiter, lines)):
                best, best_score = (delimiter, line, columns), score
    if best is None:
        names = f", such as {listed(sorted(wanted), 4)}," if wanted else ""
        raise broken or InputError(f"{name}: found no header; column names{names} must precede the numbers")
    return best


def _spaced_titles(line: str, count: int) -> list[str] | None:
    """So many titles of several words, where blanks part the columns: by wide gaps, or after each unit."""
    for gap in (r"\s{2,}|\t", r"(?<=[)\]])\s+(?![(\[])", r"\s+(?![(\[\s])"):
        titles = re.split(gap, line[:10_000].strip().lstrip("#% "))
        if count > 1 and len(titles) == count and "\t" not in line:
            return titles
    return None


def _nearer(best: tuple[str, int, tuple[Column, ...]], delimiter: str, lines: list[str]) -> bool:
    return best[0] == delimiter and lines[best[1] - 1].lstrip().startswith("#")


def write_table(target: str | Path | TextIO, columns: Mapping[str, Any]) -> None:
    """Writes equally long columns to a path or an open text stream.

    Numbers read back exactly; None and NaN are left empty. Text that a spreadsheet would run as a
    formula gets a leading apostrophe.
    """
    if isinstance(target, str | Path):
        with written(target) as stream:
            write_table(stream, columns)
        return
    writer = csv.writer(target, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(zip(*(map(_cell, _plain(values)) for values in columns.values()), strict=True))


def _plain(values: Any) -> Sequence[Any]:
    return values.tolist() if isinstance(values, np.ndarray) else values


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        value = value.replace("\r", " ")
        # A spreadsheet set to another delimiter starts a new cell after a semicolon or a tab.
        return re.sub(r"(^|[;\t])(?=[\s\"]*[-=+@])", r"\1'", value)
    return "" if value is None or value != value else value
