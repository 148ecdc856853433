"""Where an optimizer samples the field: a fine grid over each region, and its rim."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcgia.antenna.aperture import Aperture
from hpcgia.antenna.farfield import direction_step
from hpcgia.antenna.nearfield import NearField, point_grid
from hpcgia.antenna.radiator import Radiator
from hpcgia.antenna.surface_field import far_field
from hpcgia.arrays import Index, Mask, Real
from hpcgia.goals import shapes
from hpcgia.goals.region import Region
from hpcgia.units import wavelength_mm

# The sparse grid, on which an optimizer begins. The fine one, on which it ends, has half its step.
SPARSE_PER_BEAMWIDTH = 5  # no sidelobe hides more than 0.9 dB between these
SPARSE_PER_WAVELENGTH = 2  # the Nyquist rate of a propagating field


def sparse_grid(aperture: Aperture, near: bool) -> tuple[Real, Real]:
    """Step (2,) and origin (2,) of the sparse grid."""
    if near:
        spacing = wavelength_mm(aperture.frequency_ghz) / SPARSE_PER_WAVELENGTH
        step, origin = point_grid(aperture.elements, spacing)
        return np.asarray(step), np.asarray(origin)
    return np.array(
        direction_step(aperture.elements, aperture.frequency_ghz, SPARSE_PER_BEAMWIDTH)
    ), np.zeros(2)


@dataclass(frozen=True)
class Samples:
    """The samples of one aperture's far-field regions, or of its near-field ones.

    `points` is (T, 2) in (u, v) or (T, 3) in mm. `members` has each region's indices into it. `sparse` (T,)
    marks the samples that an optimizer begins with.
    """

    aperture: Aperture
    regions: tuple[Region, ...]
    points: Real
    sparse: Mask
    members: dict[str, Index]
    boresight_deg: float = 0.0

    @property
    def near(self) -> bool:
        return self.points.shape[1] == 3

    def cases(self) -> Iterator[tuple[Region, int]]:
        """Each region with the index of each polarization that it applies to."""
        for region in self.regions:
            for index, polarization in enumerate(self.aperture.polarizations):
                if region.applies_to(self.aperture, polarization):
                    yield region, index

    def referred(self, region: Region) -> Index:
        """The samples of the regions whose peak this one refers to."""
        return np.concatenate([self.members[name] for name in region.reference])

    def radiator(self, subset: Index | None = None, exact: bool = False, crosspolar: bool = True) -> Radiator:
        """The map to all the samples, or to a subset that lies mostly on the sparse grid.

        It may leave the crosspolar field at zero, unless `crosspolar`.
        """
        step, origin = sparse_grid(self.aperture, self.near)
        points = self.points if subset is None else self.points[subset]
        if subset is None:
            step = step / 2
        if self.near:
            x, y, z = points.T
            return NearField(self.aperture, x, y, z, (step, origin), exact, crosspolar)
        return far_field(self.aperture, points[:, 0], points[:, 1], (step[0], step[1]), self.boresight_deg)


def region_sets(aperture: Aperture, regions: Sequence[Region]) -> list[tuple[Region, ...]]:
    """The far-field regions, then the near-field ones, that apply to it or are referred to."""
    wanted = {r.name for r in regions if r.applies_to(aperture)}
    wanted |= {name for r in regions if r.name in wanted for name in r.reference}
    sets = [tuple(r for r in regions if r.near == near and r.name in wanted) for near in (False, True)]
    return [chosen for chosen in sets if chosen]


def sample_regions(
    aperture: Aperture, regions: Sequence[Region], boresight_deg: float = 0.0
) -> list[Samples]:
    """The samples of each of `region_sets`."""
    sets = []
    for chosen in region_sets(aperture, regions):
        parts = [_sample(region, *sparse_grid(aperture, region.near)) for region in chosen]
        points, place = _merge(np.concatenate([part[0] for part in parts]))
        sparse = np.zeros(len(points), bool)
        sparse[place[np.concatenate([part[1] for part in parts])]] = True
        indices = np.split(place, np.cumsum([len(part[0]) for part in parts])[:-1])
        # Listed points keep their order, which their bounds follow. A corner may also be a point of its rim.
        members = {
            r.name: np.unique(i) if r.points is None else i for r, i in zip(chosen, indices, strict=True)
        }
        sets.append(Samples(aperture, chosen, points, sparse, members, boresight_deg))
    return sets


def _sample(region: Region, step: Real, origin: Real) -> tuple[Real, Mask]:
    if region.points is not None:
        return region.places, np.ones(len(region.points), bool)
    numbers = shapes.grid_inside(region.outline, step / 2, origin)
    rim, sparse_rim = shapes.rim(region.outline, step.min() / 2)
    points = np.concatenate([origin + numbers * (step / 2), rim])
    sparse = np.concatenate([(numbers % 2 == 0).all(1), sparse_rim])
    if not region.near:
        return points, sparse
    planes = region.planes_mm
    heights = np.repeat(planes, len(points))
    return np.column_stack([np.tile(points, (len(planes), 1)), heights]), np.tile(sparse, len(planes))


def _merge(points: Real) -> tuple[Real, Index]:
    """The distinct points, and where each given one went. Far quicker than numpy.unique along an axis."""
    order = np.lexsort(points.T[::-1])
    ordered = points[order]
    new = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(1)])
    place = np.empty(len(points), int)
    place[order] = np.cumsum(new) - 1
    return ordered[new], place
