"""Outlines from a table with a vertex to a row."""

import logging
import re
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from hpcgia.arrays import Real
from hpcgia.errors import InputError
from hpcgia.formats.features import Feature, checked_points, comparable
from hpcgia.formats.lonlat_columns import (
    AREA_TITLE,
    LATITUDE,
    LONGITUDE,
    read_lonlat,
    titles_with_hemispheres,
)
from hpcgia.formats.source import Source
from hpcgia.formats.tables import Table, read_table
from hpcgia.formats.text import listed, shown

log = logging.getLogger("hpcgia")

_PART = ("part", "ring", "polygon", "zone", "region", "name", "id")
_CONVENTION = re.compile(
    r"(?i)(positive|deg\w*|°|longitudes?|latitudes?)\W.{0,20}\b(west|south|w|s)\b|radian|positive"
)
_HEIGHT = re.compile(r"z|alt(itude)?|elev(ation)?|height")


def read_vertices(source: Source, select: Iterable[str]) -> list[Feature]:
    """A ring ends where it closes, where a column that names the parts changes, or at a gap in the rows."""
    table = read_table(source, LONGITUDE + LATITUDE, also=titles_with_hemispheres())
    if source.as_first_read:
        points = np.column_stack([table.numbers(table.require(*n), "deg") for n in (LONGITUDE, LATITUDE)])
        used: set[int] = set()
    else:
        points, used = read_lonlat(table)
        for remark in filter(_CONVENTION.search, table.remarks):
            log.warning(
                "%s: the line %s is ignored; degrees east and north are assumed", table.name, shown(remark)
            )
    asked = set(map(comparable, select))
    cells = [table.texts(index) for index in range(len(table.columns))]
    rows = np.flatnonzero(~np.isnan(points[:, 0]))
    starts, unused = {0}, []
    for index, (column, texts) in enumerate(zip(table.columns, cells, strict=True)):
        if index in used:
            continue
        # A part's name may stand on its first row only.
        filled = list(texts)
        for row in range(1, len(texts)):
            filled[row] = filled[row] or filled[row - 1]
        labels = [filled[row] if source.as_first_read else comparable(filled[row]) for row in rows]
        changes = [n for n in range(1, len(labels)) if labels[n] != labels[n - 1]]
        # A column that names each vertex does not name parts.
        few = 1 < len({*labels} - {""}) <= len(labels) / 2
        if few and (column.name in _PART or comparable(column.title) in asked):
            starts.update(changes)
            cells[index] = filled
        elif not source.as_first_read and not _HEIGHT.fullmatch(column.name):
            if not changes:
                named = AREA_TITLE.search(column.name) or comparable(column.title) in asked
                unused += [column.title] if any(texts) and not named else []
            elif found := _parts_by(table, index, labels, changes, points[rows]):
                starts.update(found)
                cells[index] = filled
            elif len(set(labels)) < len(labels) or _out_of_order(labels):
                unused.append(column.title)
    if unused:
        log.warning(
            "%s: the columns %s are ignored, and the vertices joined row by row", table.name, listed(unused)
        )
    features = []
    lines = np.array(table.lines)[rows]
    spacing = np.diff(lines).min(initial=1 << 30)
    for first, end in pairwise([*sorted(starts), len(rows)]):
        for start, stop in _rings(points[rows], first, end):
            gaps = start + 1 + np.flatnonzero(np.diff(lines[start:stop]) > spacing)
            cuts = (
                [] if source.as_first_read else _cuts(table, rows, points[rows], start, stop, gaps.tolist())
            )
            for a, b in pairwise([start, *cuts, stop]):
                place = f"{source.name}, lines {lines[a]} to {lines[b - 1]}"
                values = (texts[rows[a]] or texts[rows[first]] for texts in cells)
                properties = {column.title: text for column, text in zip(table.columns, values, strict=True)}
                features.append(Feature(place, properties, [[checked_points(place, points[rows[a:b]])]]))
    return features


def _out_of_order(labels: list[str]) -> bool:
    """Whether these number the vertices in another order than the rows'."""
    numbers = [float(label) for label in labels if re.fullmatch(r"\d+\.0", label)]
    return len(numbers) == len(labels) and sorted(numbers) not in (numbers, numbers[::-1])


def _parts_by(table: Table, index: int, labels: list[str], changes: list[int], points: Real) -> list[int]:
    """Where parts begin, if the column holds a label for each, or numbers the vertices of each afresh."""
    column = table.columns[index]
    if re.search("hole|exclu|inner", column.name) or {"hole", "inner", "exclude"} & set(labels):
        raise table.fault(changes[0], f"{shown(column.title)} marks holes; give those in the region's holes")
    if labels[0] in ("0.0", "1.0") and len(changes) == len(labels) - 1:
        changes = [n for n in changes if labels[n] == labels[0]]
    if next(iter(_rings(points, 0, len(points))))[1] == len(points) and np.array_equal(points[0], points[-1]):
        return []
    sizes = np.diff([0, *changes, len(labels)])
    if sizes.min() < 3 and np.sum(sizes >= 3) > 1 and AREA_TITLE.search(column.name):
        raise InputError(
            f"{table.name}: column {shown(column.title)} seems to tell outlines apart, but "
            f"{shown(labels[[0, *changes][int(sizes.argmin())]])} has under three points; mend or remove it"
        )
    if not changes or sizes.min() < 3:
        return []
    log.warning(
        "%s: column %s is taken to tell %d outlines apart; if they are one, remove it",
        table.name,
        shown(column.title),
        len(changes) + 1,
    )
    return changes


def _rings(points: Real, first: int, end: int) -> Iterable[tuple[int, int]]:
    """The spans into which these rows fall where the outline returns to its start."""
    start = first
    for row in range(first, end):
        if row == end - 1 or (row > start + 2 and np.array_equal(points[row], points[start])):
            yield start, row + 1
            start = row + 1


def _cuts(table: Table, rows: Real, points: Real, start: int, stop: int, gaps: list[int]) -> list[int]:
    """The gaps (blank lines, comments, repeated headers) that part outlines within a span of rows."""
    if not gaps or np.array_equal(points[start], points[stop - 1]):
        return []
    sizes = np.diff([start, *gaps, stop])
    for number in range(1, len(gaps)):
        if sizes[number] < 3 <= min(sizes[number - 1], sizes[number + 1]):
            raise table.fault(
                int(rows[gaps[number - 1]]),
                "gaps in the rows part outlines, but this one has under three points; remove the stray gap",
            )
    cuts = [start]
    for gap in gaps:
        cuts += [gap] if min(gap - cuts[-1], stop - gap) >= 3 else []
    for what, places in (
        ("a new outline begins after", cuts[1:]),
        ("the outline runs on over", {*gaps} - {*cuts}),
    ):
        if places:
            lines = ", ".join(str(table.lines[rows[gap]]) for gap in sorted(places)[:10])
            log.warning("%s: %s the gap before line %s", table.name, what, lines)
    return cuts[1:]
