"""Cuts of the far field against the masks, and the report's first picture."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from hpcgia.arrays import Real
from hpcgia.report.contours import draw_zones, fill, levels_below
from hpcgia.report.drawing import COLOURS, LIMIT, Picture, colour_bar, panels, shared_legend
from hpcgia.report.masks import Limits
from hpcgia.report.patterns import Cut, Pattern
from hpcgia.report.verdict import MODELS

_ANGLES = ("Elevation, asin u, °", "Azimuth, asin v, °")
_FAR_DB = 500.0


def draw_mask(ax: Axes, x: Real, lower: Real, upper: Real) -> None:
    """The limits, with what they forbid shaded. The axes' own limits must be set afterwards."""
    for limit, beyond in ((lower, -_FAR_DB), (upper, _FAR_DB)):
        if np.isfinite(limit).any():
            ax.fill_between(x, limit, beyond, color=LIMIT, alpha=0.09, linewidth=0)
            ax.plot(x, limit, color=LIMIT, linewidth=1, label="mask")
    ax.grid(True)


def span_about(*levels: Real, least_db: float = 0.05) -> tuple[float, float]:
    """Limits for an axis that shows all the finite levels."""
    values = np.concatenate([np.ravel(level) for level in levels])
    margin = max(0.15 * (np.nanmax(values) - np.nanmin(values)), least_db)
    return np.nanmin(values) - margin, np.nanmax(values) + margin


def overview(pattern: Pattern) -> Picture:
    window, centre = pattern.wide_window, pattern.centres[0]
    sampled = pattern.map(window)
    cuts = [pattern.cut(centre, axis, window[axis]) for axis in (0, 1)]
    levels = levels_below(sampled.levels[:, 0], 39, 3)
    figure, axes = panels(len(sampled.levels), 3, 2.6, legend=True)
    for index, (ax, *others) in enumerate(axes):
        name = pattern.aperture.polarizations[index]
        colour_bar(ax, fill(ax, sampled.x, sampled.y, sampled.levels[index, 0], levels, "viridis"))
        draw_zones(pattern, ax, index)
        for line, place in ((ax.axvline, centre[0]), (ax.axhline, centre[1])):
            line(place, color="white", linewidth=0.7, linestyle=":")
        ax.set(title=f"{name}: copolar, dBi", anchor="W")
        for other, cut in zip(others, cuts, strict=True):
            _draw_cut(other, pattern, cut, index)
    shared_legend(figure)
    return Picture(
        "requirements",
        "pattern-over-mask",
        f"The pattern over its mask at {pattern.frequency_ghz:g} GHz",
        "The cuts follow the dotted lines. The shaded levels are forbidden.",
        figure,
    )


def cut_pictures(patterns: list[Pattern]) -> Iterator[Picture]:
    for pattern in patterns:
        wide = pattern.wide_window
        # Away from the central frequency, one pair of cuts keeps the report short.
        centres = pattern.centres if pattern.number == pattern.result.antenna.main else pattern.centres[:1]
        for centre in centres:
            figure, axes = panels(len(pattern.sources), 4 if pattern.beams else 2, 2.4, legend=True)
            for axis in (0, 1):
                whole = pattern.cut(centre, axis, wide[axis])
                for index, row in enumerate(axes):
                    _draw_cut(row[axis], pattern, whole, index, pattern.has_crosspolar)
                if pattern.beams:
                    close = pattern.cut(centre, axis, pattern.beam_window[axis])
                    for index, row in enumerate(axes):
                        _draw_cut(row[2 + axis], pattern, close, index, close_up=True)
            shared_legend(figure)
            yield Picture(
                "cuts",
                f"cuts-{pattern.frequency_ghz:g}GHz",
                f"Cuts at {pattern.frequency_ghz:g} GHz through u = {centre[0]:z.3f}, v = {centre[1]:z.3f}",
                "A floating mask is laid at the level that the pattern gives it."
                + " Requirements on XPD, XPI and axial ratio count in the crosspolar limit."
                * pattern.has_crosspolar,
                figure,
            )


def _draw_cut(
    ax: Axes, pattern: Pattern, cut: Cut, index: int, crosspolar: bool = False, close_up: bool = False
) -> None:
    angle, (copolar, cross) = np.degrees(np.arcsin(cut.points[:, cut.axis])), cut.levels[index]
    limits = pattern.masks.along(pattern.regions, index, cut.points, copolar)
    draw_mask(ax, angle, limits.lower, limits.upper)
    model = "" if cut.other is None else f", {MODELS[pattern.on_whole_array]}"
    dots = _draw_samples(ax, pattern, cut, index, crosspolar)
    if crosspolar:
        ax.plot(angle, cross, color=COLOURS[1], linewidth=0.9, label=f"crosspolar{model}")
        if np.isfinite(limits.crosspolar).any():
            ax.plot(angle, limits.crosspolar, "--", color=COLOURS[5], linewidth=1, label="crosspolar limit")
    beside = copolar if cut.other is None else cut.other[index, 0]
    ax.plot(angle, copolar, color=COLOURS[0], label=f"copolar{model}")
    if cut.other is not None:
        for part, name in enumerate(("copolar", "crosspolar")[: 1 + crosspolar]):
            label = f"{name}, {MODELS[not pattern.on_whole_array]}"
            ax.plot(
                angle,
                cut.other[index, part],
                color=(COLOURS[2], COLOURS[3])[part],
                linewidth=0.8,
                label=label,
            )
    held = np.isfinite(limits.lower)
    if close_up and (held.any() or np.isfinite(dots.lower).any()):
        shown = span_about(copolar[held], beside[held], limits.lower, limits.upper[held], dots.lower)
        if held.any():
            first, last = angle[held][[0, -1]]
            margin = 0.15 * (last - first) + np.degrees(pattern.beamwidth) / 2
            angle = np.clip([first - margin, last + margin], angle[0], angle[-1])
    else:
        peak, count = np.nanmax(copolar), 3 if crosspolar else 2
        drawn = np.concatenate([[peak], *limits[:count], *dots[:count]])
        shown = (
            min(peak - (55 if crosspolar else 35), np.nanmin(drawn) - 8),
            min(np.nanmax(drawn), peak + 30) + 3,
        )
    other = np.degrees(np.arcsin(cut.points[0, 1 - cut.axis]))
    where = "the beam, close up" if close_up else f"at {('azimuth', 'elevation')[cut.axis]} {other:z.1f}°"
    ax.set(xlim=(angle[0], angle[-1]), ylim=shown, xlabel=_ANGLES[cut.axis], ylabel="Gain, dBi")
    ax.set_title(f"{pattern.aperture.polarizations[index]}: {where}")


def _draw_samples(ax: Axes, pattern: Pattern, cut: Cut, index: int, crosspolar: bool) -> Limits:
    """Mark the limits of sampled masks that lie within a tenth of a beamwidth of the cut, and return them."""
    along, across, found = cut.axis, 1 - cut.axis, [np.empty((3, 0))]
    for region in pattern.masks.applying(pattern.regions, index):
        if region.points is not None:
            points = region.points
            near = np.abs(points[:, across] - cut.points[0, across]) <= pattern.beamwidth / 10
            copolar = np.interp(points[:, along], cut.points[:, along], cut.levels[index, 0])
            found.append(np.array(pattern.masks.of(region, index, points, copolar))[:, near])
            angle = np.degrees(np.arcsin(np.clip(points[near, along], -1, 1)))
            marks = [("^", LIMIT, "least"), ("v", LIMIT, "most"), ("v", COLOURS[5], "most crosspolar")]
            for limit, (marker, colour, label) in zip(found[-1], marks[: 2 + crosspolar], strict=False):
                if np.isfinite(limit).any():
                    ax.plot(angle, limit, marker, color=colour, markersize=3, label=label)
    return Limits(*np.concatenate(found, axis=1))
