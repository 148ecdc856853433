"""A sweep's files, whatever their kind, as tables."""

import re
from collections.abc import Sequence
from dataclasses import replace

from hpcgia.errors import InputError
from hpcgia.formats.archives import is_archive, unzipped
from hpcgia.formats.columns import Column
from hpcgia.formats.curves import curve_tables, joined
from hpcgia.formats.source import Source
from hpcgia.formats.sweep_titles import is_transmission
from hpcgia.formats.tables import MAX_TABLE_BYTES, Table, read_untitled
from hpcgia.formats.text import check_size, decode, listed, shown
from hpcgia.formats.touchstone import is_touchstone, touchstone_curves

_OTHER_SIGN = re.compile(r"(?i)-\s*[ij]\W?(w|ω|omega)\W?t|phase (delay|lag)")
_HEADER_WORDS = re.compile(r"(?i)[=\"(\[]|(?<![a-z])(pha|c?ang|arg|mag|re(?![a-z])|im(?![a-z])|s\d)")
_USUAL_TITLES = ("frequency", "freq", "theta", "phi", "phase", "magnitude", "rxx_re")


def sweep_tables(sources: Sequence[Source], named: Sequence[str], notes: list[str]) -> list[Table]:
    """`named` are the titles that the job names. What has to be assumed is added to `notes`."""
    name, files = sources[0].name, []
    for source in sources:
        check_size(source, MAX_TABLE_BYTES)
        members = unzipped(source, _is_data, MAX_TABLE_BYTES) if is_archive(source) else []
        files += members or [source]
    kinds = [is_touchstone(decode(file)) for file in files]
    if all(kinds):
        return joined(name, touchstone_curves(files, named, notes), "\t", notes)
    if any(kinds):
        raise InputError(f"{files[kinds.index(False)].name}: is no Touchstone file, unlike the others")
    return [table for file in files for table in _tables(file, named, notes)]


def _is_data(name: str) -> bool:
    return name.endswith((".csv", ".txt", ".dat", ".tsv", ".ts")) or name[-2:-1].isdigit()


def _tables(source: Source, named: Sequence[str], notes: list[str]) -> list[Table]:
    def is_header(comment: str) -> bool:
        return bool(_HEADER_WORDS.search(comment)) or any(
            Column.parse(title).name in comment.lower() for title in named
        )

    untitled = None if source.as_first_read else read_untitled(source, is_header)
    tables = [_titled(untitled, notes)] if untitled else curve_tables(source, [*_USUAL_TITLES, *named], notes)
    for remark in tables[0].remarks:
        if is_transmission(remark) or _OTHER_SIGN.search(remark):
            notes.append(
                f"The sweep is taken as a reflection under exp(+jwt), though it says {shown(remark)}."
            )
    return tables


def _titled(table: Table, notes: list[str]) -> Table:
    """Bare numbers are a size and a phase, with a magnitude if one of two columns can only be that."""
    titles = ["size", "phase"]
    if len(table.columns) == 3:
        spans = [(values.min(), values.max()) for values in map(table.numbers, (1, 2))]
        # Linear, or in dB.
        small = [bool((low >= 0 and high <= 1.05) or (low > -18 and high <= 0)) for low, high in spans]
        if small[0] != small[1]:
            titles.insert(1 + small[1], "magnitude")
    if len(titles) != len(table.columns):
        raise table.fault(
            0,
            f"found no header over these {len(table.columns)} columns; add titles, as in L [mm],phase",
        )
    notes.append(
        f"The sweep has no titles, so its columns are assumed to be {listed(titles)}, in mm and degrees "
        "unless `columns` gives units."
    )
    return replace(table, columns=tuple(map(Column.parse, titles)))
