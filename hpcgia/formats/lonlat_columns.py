"""Longitudes and latitudes in a table: signed, or with a hemisphere in a title, a cell or a column."""

import logging
import re
from dataclasses import replace

import numpy as np

from hpcgia.arrays import Real
from hpcgia.formats.columns import Column
from hpcgia.formats.tables import Table
from hpcgia.formats.text import fault, shown

log = logging.getLogger("hpcgia")

LONGITUDE = ("longitude", "lon", "long", "lng")
LATITUDE = ("latitude", "lat")
_AXES = ((LONGITUDE, "ew"), (LATITUDE, "ns"))
_HEMISPHERE = re.compile(r"\b(?:(n)(?:orth)?|(s)(?:outh)?|(e)(?:ast)?|(w)(?:est)?)(?:ern)?\b")
_HEMISPHERE_TITLE = re.compile(r"hem|dir|sign|ref|quadrant|^(lat|lon|lng)|^(e.?w|w.?e|n.?s|s.?n)$")
AREA_TITLE = re.compile(r"part|ring|poly|zone|region|name|^id$|country|area|beam|label|group|state|island")
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([nsew]?) *([-+]?){_NUMBER}(?:(?: *[°º:] *| +)(?:{_NUMBER}(?:(?: *['\u2032\u2019:] *| +)"
    rf"(?:{_NUMBER} *(?:[\"\u2033\u201d]|'')?)?)?)?)? *([nsew]?)"
)


def titles_with_hemispheres() -> list[str]:
    """Names that help to find the header."""
    words = {"ew": ("e", "w", "east", "west"), "ns": ("n", "s", "north", "south")}
    return [f"{name}_{word}" for names, letters in _AXES for name in names for word in words[letters]]


def read_lonlat(table: Table) -> tuple[Real, set[int]]:
    """The points (n, 2), NaN on a row with no coordinates, and the columns that gave them."""
    (longitude, some), (latitude, others) = (_axis(table, *axis) for axis in _AXES)
    if np.any(half := np.isnan(longitude) != np.isnan(latitude)):
        raise table.fault(int(np.argmax(half)), "one coordinate is empty; it needs a number")
    return np.column_stack([longitude, latitude]), some | others


def _letters(text: str) -> str:
    """The hemispheres that a cell names, as in `W`, `south` or `NW`; none if it holds anything else."""
    text = text.casefold().strip("°. ")
    text = " ".join(text) if re.fullmatch("[ns][ew]|[ew][ns]", text) else text
    if re.search(r"\w", _HEMISPHERE.sub("", text)):
        return ""
    return "".join(map("".join, _HEMISPHERE.findall(text)))


def _without_hemisphere(column: Column, letters: str) -> tuple[Column, str]:
    """`Lon (deg W)` and `longitude_west` as plain longitudes, with the hemisphere that is positive."""
    text = column.title.casefold().replace("_", " ")
    found = "".join(map("".join, _HEMISPHERE.findall(text)))
    if len(found) != 1 or found not in letters:
        return column, ""
    text = re.sub(r"\bpositive\b|\+", "", _HEMISPHERE.sub("", text))
    plain = Column.parse(re.sub(r"[(\[]\s*[)\]]", "", text).strip(" ,/-"))
    return replace(plain, title=column.title), found


def _axis(table: Table, names: tuple[str, ...], letters: str) -> tuple[Real, set[int]]:
    columns, in_title = zip(*(_without_hemisphere(column, letters) for column in table.columns), strict=True)
    index = replace(table, columns=columns).require(*names)
    cells, marks = zip(*(_angle(table, row, index, letters) for row in range(len(table))), strict=True)
    alone = replace(table, columns=(columns[index],), rows=[[cell] for cell in cells])
    if any("," in cell for cell in cells) or table.delimiter == ";":
        # The other columns may show what a comma or a point means.
        alone = replace(alone, rows=[[cell, *row] for cell, row in zip(cells, table.rows, strict=True)])
    values, used = alone.numbers(0, "deg", allow_blank=True), {index}
    if np.all(np.nan_to_num(values) % 1 == 0):
        for word, size in (("min(ute)?s?", 60), ("sec(ond)?s?", 3600)):
            at, title = max(used) + 1, rf"(({'|'.join(names)})_?)?{word}"
            if at < len(columns) and re.fullmatch(title, columns[at].name.replace("_(", "_").rstrip(")")):
                values = (
                    values + np.copysign(np.nan_to_num(table.numbers(at, allow_blank=True)), values) / size
                )
                used.add(at)
    given = list(marks)
    for other in range(len(columns)):
        if other not in used and (held := _hemispheres(table, other, max(used), letters, values)):
            used.add(other)
            given = [mark + letter for mark, letter in zip(given, held, strict=True)]
    for row, mark in enumerate(given):
        if len(set(mark)) > 1 or (mark[:1] == letters[0] and values[row] < 0):
            raise table.fault(row, f"the signs and hemispheres of the {names[0]} disagree; keep one of them")
        if mark:
            values[row] = -abs(values[row]) if mark[0] == letters[1] else values[row]
        elif in_title[index] == letters[1]:
            if values[row] < 0 and np.nanmax(values) <= 0 and row == 0:
                raise table.fault(row, f"{shown(columns[index].title)} is negative throughout; keep one sign")
            values[row] = -values[row]
    return values, used


def _angle(table: Table, row: int, index: int, letters: str) -> tuple[str, str]:
    """A cell such as `9°30'W` as a plain number's text, and its hemisphere."""
    cell = table.rows[row][index]
    text = _HEMISPHERE.sub(lambda found: "".join(found.groups("")), cell[:100].casefold())
    if not (match := _ANGLE.fullmatch(text)):
        return cell, ""
    before, sign, degrees, minutes, seconds, after = match.groups("")
    parts = [float(part.replace(",", ".") or 0) for part in (degrees, minutes, seconds)]
    if (before + after).strip(letters) or max(parts[1:]) >= 60 or (minutes and parts[0] % 1):
        raise table.fault(row, f"{shown(cell)} is no value for {shown(table.columns[index].title)}")
    if minutes:
        degrees = f"{round((parts[0] + parts[1] / 60 + parts[2] / 3600) * 1e9)}e-9"
    return sign + degrees, before + after


def _hemispheres(table: Table, index: int, beside: int, letters: str, values: Real) -> list[str] | None:
    """Each row's hemisphere, if that is what the column holds. Areas, too, may be called West or N."""
    column, texts = table.columns[index], table.texts(index)
    named = {text: "".join(letter for letter in _letters(text) if letter in letters) for text in set(texts)}
    titled, adjacent = _HEMISPHERE_TITLE.search(column.name), index == beside + 1
    # O is east in German, and west in French and Spanish.
    if not any(named.values()) and not (letters == "ew" and adjacent and {*texts} <= {"O", "o"}):
        return None
    if strange := [row for row, text in enumerate(texts) if text and not _letters(text)]:
        if (titled or texts[strange[0]] in ("O", "o")) and not AREA_TITLE.search(column.name):
            raise table.fault(strange[0], f"{shown(texts[strange[0]])} is no hemisphere; write N, S, E or W")
        return None
    held = [named[text] for text in texts]
    if not titled or "name" in column.name:
        changes = any(letter == letters[1] and value > 0 for letter, value in zip(held, values, strict=True))
        if not changes or np.any(values < 0):
            return None
        if AREA_TITLE.search(column.name):
            log.warning(
                "%s: column %s is taken to name areas, not hemispheres", table.name, shown(column.title)
            )
            return None
        if not adjacent and max(map(len, texts)) > 2:
            raise fault(
                table.name,
                table.header_line,
                f"column {shown(column.title)} may name areas or hemispheres; call it name or hemisphere",
            )
    if any(not letter and value for letter, value in zip(held, np.nan_to_num(values), strict=True)):
        row = next(n for n, letter in enumerate(held) if not letter and np.nan_to_num(values[n]))
        raise table.fault(row, f"column {shown(column.title)} gives no hemisphere here; fill it in")
    return held
