"""Touchstone files, one for each size, as the curves of a sweep. scikit-rf reads their numbers."""

import io
import re
import warnings
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from hpcgia.errors import InputError
from hpcgia.formats.columns import OTHER_UNIT, unit_in
from hpcgia.formats.curves import Curve, is_bookkeeping
from hpcgia.formats.source import Source
from hpcgia.formats.text import decode, shown

MAX_PORTS = 8
_OPTION_LINE = re.compile(r"#(\s+([kmg]?hz|[syzgh]|ma|db|ri|r\s+[\d.e+]+))+\s*(!.*)?", re.I)
_IN_COMMENT = re.compile(
    r"([$a-z][\w ]{0,40}?) *(?:[(\[](\w+)[)\]] *)?([=:]) *['\"]?([-+]?\d*[.,]?\d+(?:e[-+]?\d+)?)"
    r"(?![\d:/-]|\.\d) *([^\W\d_]*)",
    re.I,
)
_IN_NAME = re.compile(r"(\d+(?:[.,p]\d+)?)")
_PORT_MODE = re.compile(r"(\w+)(?::(\d+)|\((\d+)\))")
_SEVERAL = 'a sweep needs one for each size: give a list, or a pattern such as file = "cell_*.s1p"'


def is_touchstone(text: str) -> bool:
    lines = (line.strip() for line in text[:100_000].split("\n"))
    first = next((line for line in lines if line and not line.startswith("!")), "")
    return bool(_OPTION_LINE.fullmatch("# " + first[1:200]) and first[0] == "#") or (
        first.lower().startswith("[version]")
    )


def touchstone_curves(files: Sequence[Source], named: Sequence[str], notes: list[str]) -> list[Curve]:
    """Each file's sizes are in its comments or, where those do not differ, in its name."""
    if len(files) == 1:
        raise InputError(f"{files[0].name}: one Touchstone file holds one size of the cell; {_SEVERAL}")
    texts = [decode(file) for file in files]
    settings = [_in_comments(text) for text in texts]
    if len({tuple(sorted(given.items())) for given in settings}) < len(files):
        in_names = _in_names([file.name for file in files], bool(named), notes)
        settings = [given | more for given, more in zip(settings, in_names, strict=True)]
    return [_curve(*each) for each in zip(files, texts, settings, strict=True)]


def _unit(word: str) -> str:
    return word if unit_in(word) or OTHER_UNIT.fullmatch(word) else ""


def _in_comments(text: str) -> dict[str, str]:
    found = {}
    for comment in re.findall(r"!(.*)", text[:100_000]):
        for key, bracketed, mark, number, word in _IN_COMMENT.findall(comment[:10_000]):
            unit = bracketed or word
            # Dates and the like follow a colon, too.
            if (mark == "=" or _unit(unit)) and not is_bookkeeping(key):
                found[key.strip()] = f"{number.replace(',', '.')} {unit}".strip()
    return found


def _in_names(names: list[str], vouched: bool, notes: list[str]) -> list[dict[str, str]]:
    """The numbers that differ between names such as patch_L2p5mm.s1p, each under the word before it."""
    pieces = [_IN_NAME.split(re.sub(r"(?i)\.([a-z]\d+p|ts|txt)$", "", name)) for name in names]
    refusal = InputError(
        f"{names[0]}: neither the comments nor the names of the Touchstone files tell their sizes; "
        "add a line such as `! side = 2.5 mm` to each, or name them like side_2.5mm.s1p"
    )
    if len({len(parts) for parts in pieces}) > 1:
        raise refusal
    found: list[dict[str, str]] = [{} for _ in names]
    for at in range(1, len(pieces[0]), 2):
        numbers = [re.sub("[,p]", ".", parts[at]) for parts in pieces]
        if len(set(numbers)) == 1:
            continue
        units = [_unit(re.split(r"[\W\d_]", parts[at + 1].lstrip("_ "))[0]) for parts in pieces]
        key = (["size", *re.findall(r"[^\W\d_]+", pieces[0][at - 1].rpartition("/")[2])])[-1]
        if not all(units) and not vouched:
            # Whole numbers with no unit more likely count the runs.
            if not any("." in number for number in numbers):
                raise refusal
            notes.append(f"The numbers in the files' names have no unit, and are taken as {key} in mm.")
        for given, parts, number, unit in zip(found, pieces, numbers, units, strict=True):
            if key in given:
                raise refusal
            negative = re.search(r"[_=\s]-$", parts[at - 1])
            given[key] = f"{'-' if negative else ''}{number} {unit}".strip()
    if not found[0]:
        raise refusal
    return found


def _curve(file: Source, text: str, settings: dict[str, str]) -> Curve:
    network = _parsed(file.name, text)
    count, titles, columns = network.rank, ["Frequency [Hz]"], [network.f]
    modes = [_PORT_MODE.search(name) for name in network.port_names or ()]
    if len(modes) == count > 1 and all(modes):
        ports = [f"{mode[1]}:{mode[2] or mode[3]}" for mode in modes if mode]
    else:
        ports = [str(number + 1) for number in range(count)]
    for out, into in product(range(count), repeat=2):
        titles += [f"{part}(S({ports[out]},{ports[into]}))" for part in ("re", "im")]
        columns += [network.s[:, out, into].real, network.s[:, out, into].imag]
    rows = [list(map(repr, row)) for row in np.column_stack(columns).tolist()]
    return Curve(1, settings, titles, rows, [1] * len(rows), file.name)


def _parsed(name: str, text: str) -> Any:
    from skrf.io.touchstone import Touchstone

    lines = [re.sub(r"^#\s*", "# ", line.strip()) for line in text.split("\n")]
    data = [words for line in lines if (words := line.partition("!")[0].split()) and words[0][0] not in "#["]
    stated = re.search(r"\.[a-z](\d+)p$", name, re.I) or re.search(r"\[number of ports\]\s*(\d+)", text, re.I)
    ports = int(stated[1][:9]) if stated else {3: 1, 9: 2}.get(len(data[0]) if data else 0, 0)
    if not 1 <= ports <= MAX_PORTS:
        raise InputError(f"{name}: the name must end in .s1p to .s{MAX_PORTS}p, by its number of ports")
    # The reference is of no use to S-parameters, and scikit-rf never returns from one that is cut short.
    kept = [line for line in lines if not line.lower().startswith("[reference]")]
    stream = io.StringIO("\n".join(kept) + "\n")
    stream.name = f"cell.s{ports}p"
    try:
        with warnings.catch_warnings(action="ignore"):
            network = Touchstone(stream)
    except Exception as error:  # scikit-rf lets through whatever its parsing raises
        raise InputError(
            f"{name}: the Touchstone file is damaged or cut short: {shown(str(error))}"
        ) from None
    if network.parameter != "s":
        raise InputError(f"{name}: it holds {network.parameter.upper()}-parameters; export S-parameters")
    if network.rank != ports or not len(network.f) or not np.isfinite(network.s).all():
        raise InputError(f"{name}: the Touchstone file is damaged: it holds no finite S-parameters")
    return network
