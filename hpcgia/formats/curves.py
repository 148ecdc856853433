"""The ways in which solvers lay out curves, turned into tables with a column for every parameter."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from hpcgia.errors import InputError
from hpcgia.formats.columns import Column
from hpcgia.formats.source import Source
from hpcgia.formats.sweep_titles import coordinate_in
from hpcgia.formats.tables import MAX_ROWS, MAX_TABLE_BYTES, Table, read_table
from hpcgia.formats.text import check_size, decode, fault, listed, to_number

_CST_PARAMETERS = re.compile(r"^[#\" \t]*Parameters\s*=\s*\{(.*)", re.IGNORECASE | re.MULTILINE)
_CST_RUN = re.compile(r"\s\(\d+\)")
_CST_LABEL = re.compile(r"\s?[(\[{]([\w $]+=[^()\[\]{}']*)[)\]}]")
_CST_RULE = re.compile(r"[# \t]*-{5,}\s*")
_HFSS_SETTING = re.compile(r"([$\w]+)='([^']*)'")
_AT_FREQUENCY = re.compile(r"(?i)(?:\sat\s|\s?@)\s*([\d.]+\s*[kmgt]hz)")
_BOOKKEEPING = re.compile(r"((mesh|adaptive|3d|schematic) ?)?(pass|run)(es)?( ?(id|no|number))?|mesh ?cells")


@dataclass
class Curve:
    """Rows that share the values of some parameters, which are given once, on `line` (of another `file`)."""

    line: int
    parameters: dict[str, str]
    titles: Sequence[str] = ()
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    file: str = ""


def is_bookkeeping(name: str) -> bool:
    """Whether a parameter counts the solver's runs or passes, and so is nothing of the model."""
    return bool(_BOOKKEEPING.fullmatch(re.sub(r"[\s_]+", " ", name.casefold()).strip()))


def curve_tables(source: Source, expected: Sequence[str], notes: list[str]) -> list[Table]:
    """One table, or one for each set of quantities where the file lists them curve by curve."""
    check_size(source, MAX_TABLE_BYTES)
    text = decode(source)
    head = [line[:10_000] for line in text[:100_000].split("\n") if line.strip()][:20]
    ruled = any(_CST_LABEL.search(a) and _CST_RULE.fullmatch(b) for a, b in pairwise(head))
    if _CST_PARAMETERS.search(text) or ruled:
        curves, delimiter = _cst_curves(source.name, text), "\t"
    else:
        table = read_table(source, expected)
        titles = [column.title for column in table.columns]
        # A title that the job names stands as it is.
        labelled = {title for title in titles if _settings(title)[1]}
        whole = source.as_first_read or labelled & set(expected)
        if not labelled or (whole and not any(map(_HFSS_SETTING.search, titles))):
            return [table]
        curves, delimiter = [Curve(table.header_line, {}, titles, table.rows, table.lines)], table.delimiter
    return joined(source.name, [part for curve in curves for part in _by_title(curve)], delimiter, notes)


def _cst_curves(name: str, text: str) -> list[Curve]:
    """Blocks of `#Parameters = {a=1; b=2}`, quoted titles, a dashed line and rows."""
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{name}: more than the limit of {MAX_ROWS:,} rows")
    curves: list[Curve] = []
    for number, line in enumerate(text.split("\n"), 1):
        if match := _CST_PARAMETERS.match(line):
            if "}" not in match[1]:
                raise fault(name, number, "the list of parameters has no closing brace")
            curves.append(Curve(number, _pairs(match[1].partition("}")[0])))
        elif ('"' in line and curves) or _CST_LABEL.search(line[:10_000]):
            if not curves or curves[-1].titles:
                curves.append(Curve(number, curves[-1].parameters if curves else {}))
            titles = re.findall(r'"([^"]+)"', line) or re.split(r"\s{2,}|\t", line.strip("# \t"))
            curves[-1].titles = [_CST_RUN.sub("", title) for title in titles if title.strip("# \t")]
        elif not curves or not line.strip():
            continue
        elif not line.lstrip().startswith(("#", "--")):
            cells, width = line.split(), len(curves[-1].titles)
            if len(cells) != width:
                raise fault(name, number, f"{len(cells)} values under {width} quoted titles")
            curves[-1].rows.append(cells)
            curves[-1].lines.append(number)
    for curve in curves:
        if not curve.rows:
            raise fault(name, curve.line, "no rows follow these parameters; export the sweep again")
    return curves


def _pairs(text: str) -> dict[str, str]:
    items = (item.partition("=") for item in re.split(r";|,(?=[^,;=]*=)", text) if item.strip())
    return {key.strip(): value.strip() for key, _, value in items}


def _settings(title: str) -> tuple[str, dict[str, str]]:
    """A title less the settings in it, and those: `S11 (a=1, b=2) [Phase]`, or `mag(S11) [] - a='1mm'`."""
    given = dict(_HFSS_SETTING.findall(title))
    if at := _AT_FREQUENCY.search(title):
        title, given = title.replace(at[0], ""), given | {"Frequency": at[1]}
    for label in _CST_LABEL.findall(title):
        given |= _pairs(label)
    return _CST_LABEL.sub("", _HFSS_SETTING.sub("", title)).rstrip(" -") if given else title, given


def _by_title(curve: Curve) -> list[Curve]:
    """A curve for each column whose title has settings, over the columns that have none."""
    titles, settings = zip(*map(_settings, curve.titles), strict=True)
    shared = [index for index, given in enumerate(settings) if not given]
    return [
        replace(
            curve,
            parameters=curve.parameters | given,
            titles=[titles[i] for i in (*shared, index)],
            rows=[[row[i] for i in (*shared, index)] for row in curve.rows],
        )
        for index, given in enumerate(settings)
        if given
    ] or [curve]


def _last_passes(curves: list[Curve], notes: list[str]) -> list[Curve]:
    """The curves without their counts of runs and passes. Of several passes over one model, the last."""
    models: dict[object, list[tuple[float, Curve]]] = {}
    for curve in curves:
        counts = {key: value for key, value in curve.parameters.items() if is_bookkeeping(key)}
        own = {key: value for key, value in curve.parameters.items() if key not in counts}
        passes = [to_number(value) or 0.0 for key, value in counts.items() if "pass" in key.lower()]
        same = models.setdefault((frozenset(own.items()), tuple(curve.titles)), [])
        same.append((max(passes, default=math.inf), replace(curve, parameters=own)))
    kept = [curve for same in models.values() for count, curve in same if count == max(n for n, _ in same)]
    if len(kept) < len(curves):
        notes.append("Of several mesh passes over one model, only the last is used.")
    return kept


def joined(name: str, curves: list[Curve], delimiter: str, notes: list[str]) -> list[Table]:
    """Solvers list every parameter of the model: only the swept ones, the angles and frequency are kept."""
    curves = _last_passes(curves, notes)
    parameters = [
        Column(key, key.casefold(), "")
        for key in dict.fromkeys(key for curve in curves for key in curve.parameters)
    ]
    values = {c.title: {curve.parameters.get(c.title) for curve in curves} for c in parameters}
    parameters = [c for c in parameters if coordinate_in(c) or len(values[c.title] - {None}) > 1]
    if stray := [key for key, held in values.items() if None in held and len(held) == 2]:
        notes.append(f"Only some curves give {listed(stray)}, always alike; all are taken to share that.")
    groups: dict[tuple[str, ...], list[Curve]] = {}
    for curve in curves:
        groups.setdefault(tuple(curve.titles), []).append(curve)
    tables = []
    for titles, group in groups.items():
        columns = [Column.parse(title) for title in titles]
        taken = {coordinate_in(column) or column.name for column in columns}
        extra = [column for column in parameters if (coordinate_in(column) or column.name) not in taken]
        rows, lines = [], []
        for curve in group:
            for column in extra:
                if column.title not in curve.parameters:
                    cause = f"the parameter {column.title} is given for other curves only"
                    raise fault(curve.file or name, curve.line, cause)
            rows += [row + [curve.parameters[column.title] for column in extra] for row in curve.rows]
            lines += curve.lines
        tables.append(Table(name, (*columns, *extra), rows, lines, group[0].line, delimiter))
    return tables
