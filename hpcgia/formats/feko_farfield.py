"""Reads Feko .ffe files."""

import logging
import re

import numpy as np

from hpcgia.formats.field_samples import FieldSamples, complex_pairs, from_spherical
from hpcgia.formats.numeric import Lines, numbers_in
from hpcgia.formats.text import shown, to_number

log = logging.getLogger("hpcgia")

_NEEDED = ("theta", "phi", "re(etheta)", "im(etheta)", "re(ephi)", "im(ephi)")


def read_ffe(name: str, text: str) -> list[FieldSamples]:
    """One entry for each frequency: where several requests share one, that with the most directions."""
    lines = Lines(name, text, comment="**")
    lines.skip_to(lambda line: line.startswith("#"))
    blocks = [_read_block(lines)]
    while lines.left:
        blocks.append(_read_block(lines))
    most: dict[float | None, int] = {}
    for block in blocks:
        most[block.frequency_ghz] = max(most.get(block.frequency_ghz, 0), len(block.field))
    kept = [block for block in blocks if len(block.field) == most[block.frequency_ghz]]
    if len(kept) < len(blocks):
        log.warning("%s holds several far-field requests; the one with the most directions is used", name)
    return kept


def _read_block(lines: Lines) -> FieldSamples:
    keys: dict[str, str] = {}
    titles: list[str] = []
    if lines.left and not lines.peek().startswith("#"):
        lines.finish()
    for line in lines.skip_to(lambda line: not line.startswith("#")):
        key, _, value = line.lstrip("# \t").lower().partition(":")
        if key.startswith('"'):
            titles = titles or [title.replace(" ", "") for title in re.findall(r'"([^"]*)"', line.lower())]
        else:
            keys[key.strip()] = value.strip()
    for key, wanted in (("file type", "far field"), ("coordinate system", "spherical")):
        if keys.get(key, wanted) != wanted:
            raise lines.fault(f"the {key} is {shown(keys[key])}; a feed needs a spherical far field")
    for key, usual in (("origin", [0, 0, 0]), ("u-vector", [1, 0, 0]), ("v-vector", [0, 1, 0])):
        if key in keys and numbers_in(keys[key].strip("() ").replace(", ", " ")) != usual:
            log.warning("%s: its %s is not used; the request's own frame is the feed's", lines.name, key)
    if any(title.startswith("rcs") for title in titles):
        raise lines.fault("this is a scattered field (RCS), not an antenna's pattern")
    if missing := [title for title in _NEEDED if title not in titles]:
        raise lines.fault(f"the header names no column {missing[0]}; export the complex far field")

    def number(key: str) -> float:
        value = to_number(keys.get(key, "").replace(",", "."))
        if value is None:
            raise lines.fault(f"the block's header gives no number for #{key.title()}")
        return value

    frequency = number("frequency") / 1e9
    thetas, phis = (lines.whole(number(f"no. of {angle} samples"), "a count") for angle in _NEEDED[:2])
    rows = lines.rows(thetas * phis, len(titles))
    columns = rows[:, [titles.index(title) for title in _NEEDED]]
    field = from_spherical(complex_pairs(columns[:, 2:]), columns[:, 1])
    totals = [index for index, title in enumerate(titles) if title.endswith("(total)")]
    peak = np.max(np.linalg.norm(field, axis=1))
    is_gain = bool(totals and peak > 0 and abs(rows[:, totals[0]].max()) < 200)
    if is_gain:
        field *= 10 ** (rows[:, totals[0]].max() / 20) / peak
    return FieldSamples(columns[:, 0], columns[:, 1], field, frequency, is_gain)
