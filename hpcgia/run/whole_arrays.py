"""An antenna as a whole array, for the stage, the check and the tolerance study."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hpcgia.antenna.aperture import Aperture, SpaceFedAperture
from hpcgia.arrays import Complex, Real
from hpcgia.cell.geometry import Cell
from hpcgia.cell.shapes.geometry import AnyCell
from hpcgia.cluster.ranks import Ranks
from hpcgia.goals.figures import Figures
from hpcgia.goals.interference import worst_cases_of_feeds
from hpcgia.run.antenna import Antenna
from hpcgia.whole_array.basis import CellBasis
from hpcgia.whole_array.levels import Level
from hpcgia.whole_array.panel_sources import PanelSources
from hpcgia.whole_array.panels import PanelledArray
from hpcgia.whole_array.rectangles import RectangleBasis
from hpcgia.whole_array.sources import PointSources


def basis_of(cell: AnyCell, frequency_ghz: float, level: Level, ranks: Ranks) -> CellBasis:
    if isinstance(cell, Cell):
        return RectangleBasis(cell, frequency_ghz, level, ranks)
    from hpcgia.whole_array.shapes import ShapeBasis  # slow to import

    return ShapeBasis(cell, frequency_ghz, level)


def build_whole_array(
    antenna: Antenna, cell: AnyCell, aperture: Aperture, level: Level, cached: bool = True
) -> PanelledArray:
    """Ready for any layout within the cell's bounds."""
    assert isinstance(aperture, SpaceFedAperture)
    basis = basis_of(cell, aperture.frequency_ghz, level, antenna.ranks)
    if isinstance(basis, RectangleBasis):
        basis.tabulate(cached)
    return PanelledArray(basis, aperture, antenna.ranks)


def taking_in(cell: AnyCell, sizes: Real) -> AnyCell:
    """With bounds that take in a layout (N, V), which need not keep to the job's."""
    lower, upper = np.minimum(cell.lower, sizes.min(0)), np.maximum(cell.upper, sizes.max(0))
    return replace(cell, lower=lower, upper=upper)


def whole_array_figures(
    antenna: Antenna, solved: Sequence[PointSources | PanelSources], frequency_ghz: float
) -> list[Figures]:
    """The true worst cases of the far fields, from each feed's sources."""

    def field(sources: PointSources | PanelSources, points: Real, grid: object) -> Complex:
        antenna.clock.tick()
        u, v = points.T
        return sources.far_field(u, v, antenna.job.polarizations, antenna.boresight_deg)

    with antenna.clock.part("patterns"):
        fields = [partial(field, sources) for sources in solved]
        return worst_cases_of_feeds(
            antenna.lit(frequency_ghz), fields, antenna.regions, antenna.boresight_deg
        )
