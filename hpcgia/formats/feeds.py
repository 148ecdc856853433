"""A feed from another tool's far-field file, whatever the file is called."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpcgia.antenna.tabulated_feed import FeedPort, SampledPattern, TabulatedFeed
from hpcgia.errors import InputError
from hpcgia.formats.cst_farfield import is_export_row, read_cst_export, read_ffs
from hpcgia.formats.farfield_tables import is_farfield_header, read_farfield_table
from hpcgia.formats.feed_pattern import build_pattern
from hpcgia.formats.feko_farfield import read_ffe
from hpcgia.formats.field_samples import FieldSamples
from hpcgia.formats.hfss_farfield import is_sweep, read_ffd
from hpcgia.formats.numeric import numbers_in
from hpcgia.formats.source import Source
from hpcgia.formats.text import check_size, decode
from hpcgia.formats.ticra_cuts import is_cut_header, read_cut
from hpcgia.formats.ticra_grids import read_grd

log = logging.getLogger("hpcgia")

MAX_FEED_BYTES = 512 << 20
MAX_FREQUENCIES = 2_000

# For each polarization, its partner and how to get that from the same antenna.
_PARTNERS: dict[str, tuple[str, Callable[[SampledPattern], SampledPattern]]] = {
    "x": ("y", lambda pattern: pattern.turned(1)),
    "y": ("x", lambda pattern: pattern.turned(-1)),
    "rhcp": ("lhcp", SampledPattern.mirrored),
    "lhcp": ("rhcp", SampledPattern.mirrored),
}


def read_feed(
    source: Source,
    frequencies_ghz: Sequence[float] | None = None,
    y_source: Source | None = None,
    phase_centre_mm: float = 0.0,
) -> TabulatedFeed:
    """The feed whose first port is in `source`, and whose other one is in `y_source` or follows by symmetry.

    `frequencies_ghz` names the patterns of files that do not, in their order. `phase_centre_mm` is the
    z, in the file's frame, of the point to which the feed's phases are to refer.
    """
    polarization, port = _read_port(source, frequencies_ghz)
    partner, derive = _PARTNERS[polarization]
    circular = polarization not in ("x", "y")
    if y_source is None:
        patterns = [derive(pattern) for pattern in port.patterns]
        if not source.as_first_read:  # a horn turns about its own axis, wherever the file's origin is
            patterns = [
                replace(new, offset=old.offset) for new, old in zip(patterns, port.patterns, strict=True)
            ]
        other = FeedPort(port.name, port.frequencies_ghz, patterns)
        if circular:
            log.warning("%s is %s; its mirror image stands for %s", source.name, polarization, partner)
    else:
        found, other = _read_port(y_source, frequencies_ghz)
        if found != partner:
            raise InputError(
                f"{y_source.name}: its polarization is {found}, but that of {source.name} is {polarization}, "
                f"so it must be {partner}; export both ports in one frame, or give only the first file"
            )
    ports = (port, other) if polarization in ("x", "rhcp") else (other, port)
    return TabulatedFeed(ports, circular, (0.0, 0.0, phase_centre_mm), polarization)


def read_field_samples(source: Source) -> list[FieldSamples]:
    """The file's patterns as it gives them, one for each frequency."""
    check_size(source, MAX_FEED_BYTES)
    text = decode(source)
    return _reader(source, text[:100_000])(source.name, text)


def _reader(source: Source, head: str) -> Callable[[str, str], list[FieldSamples]]:
    lines = [line.strip() for line in head.split("\n") if line.strip()][:1000]
    if any(line.startswith("++++") for line in lines[:-1]) and not any(map(is_cut_header, lines[:3])):
        return read_grd
    if any(re.match(r"#+ ?(file type|no\. of theta samples) ?:", line, re.I) for line in lines):
        return read_ffe
    numeric = [line for line in lines[:100] if numbers_in(line)]
    titles = lines[: lines.index(numeric[0])] if numeric else lines[:100]
    # A cut's title is free text, but its header is wider than its rows.
    is_table = any(map(is_farfield_header, titles)) and not source.as_first_read
    is_table &= len({len(numbers_in(line) or []) for line in numeric[:3]}) < 2
    if any(map(is_cut_header, numeric[:2])) and not is_table:
        return read_cut
    if any(re.match(r"//.*farfield source|farfield\s*(//|$)", line, re.I) for line in lines[:20]):
        return read_ffs
    if is_table:
        return lambda name, text: read_farfield_table(source)
    if numeric and is_export_row(numeric[0]):
        return partial(read_cst_export, ellipse=not source.as_first_read)
    if len(numeric) > 2 and is_sweep(numeric[0]) and is_sweep(numeric[1]) and not is_sweep(numeric[2]):
        return read_ffd
    raise InputError(
        f"{source.name}: not recognized as a far field; a feed is read from TICRA .cut or .grd, "
        "HFSS .ffd or a report with theta, phi and the field or gain, CST .ffs or ASCII export, or Feko .ffe"
    )


def _read_port(source: Source, frequencies_ghz: Sequence[float] | None) -> tuple[str, FeedPort]:
    sets = read_field_samples(source)
    frequencies = _frequencies(source.name, sets, frequencies_ghz)
    order = np.argsort(frequencies) if frequencies else [0]
    names = [f"{source.name} at {f:g} GHz" for f in frequencies] if len(sets) > 1 else [source.name]
    built = (build_pattern(names[i], sets[i], far_off=not source.as_first_read) for i in order)
    polarizations, patterns, notes = zip(*built, strict=True)
    if len(set(polarizations)) > 1:
        raise InputError(
            f"{source.name}: the polarization changes between {' and '.join(sorted(set(polarizations)))} "
            "from one pattern to the next; export one port to a file, over the band where it works"
        )
    for note in dict.fromkeys(note for some in notes for note in some):
        log.warning("%s: %s", source.name, note)
    return polarizations[0], FeedPort(source.name, tuple(sorted(frequencies)), patterns)


def _frequencies(name: str, sets: list[FieldSamples], given: Sequence[float] | None) -> list[float]:
    """Each set's frequency, or none for a lone pattern that has none."""
    if len(sets) > MAX_FREQUENCIES:
        raise InputError(f"{name}: more than the limit of {MAX_FREQUENCIES:,} frequencies")
    stated = [entry.frequency_ghz for entry in sets if entry.frequency_ghz is not None]
    frequencies = stated if given is None else [float(frequency) for frequency in given]
    if len(frequencies) != len(sets) and (frequencies or len(sets) > 1):
        raise InputError(
            f"{name}: the file holds {len(sets)} pattern{'s' * (len(sets) > 1)}, so the feed needs "
            f"file_frequency_ghz with as many values in the file's order, not {len(frequencies)}"
        )
    if stated and not np.allclose(frequencies, stated, rtol=1e-4):
        raise InputError(
            f"{name}: the file gives its own frequencies, {min(stated):g} to {max(stated):g} GHz, "
            "and file_frequency_ghz differs from them; leave it out"
        )
    if min(frequencies, default=1) <= 0 or np.any(np.diff(sorted(frequencies)) < 1e-9):
        raise InputError(f"{name}: the frequencies must be positive and differ; export one port to a file")
    return frequencies
