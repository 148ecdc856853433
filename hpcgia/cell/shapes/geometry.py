"""A periodic cell of polygons, discs, rings and arcs, whose numbers are linear in bounded variables."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import shapely

from hpcgia.arrays import Index, Mask, Real
from hpcgia.cell.geometry import Cell, apply_linear, fingerprint_of
from hpcgia.cell.layers import Stack

CHORDS = 120  # of a circle that is drawn or checked, which they follow to 1/4,000 of its radius
SNAP_MM = 1e-7  # corners are rounded to this when shapes are joined, so that edges which abut do meet
_SAMPLE_DEG = 7.5  # between the angles at which bounds are examined
_MOST_SAMPLES = 400  # of more combinations than this, as many are drawn at random

Ring = tuple[tuple[int, int], ...]


class Shape(NamedTuple):
    """Each member but `interface` says where among the cell's numbers a length or an angle is.

    The outline is the polygon `points`, or else the circle of `radius`, of which `arc` keeps the part between
    two angles. The polygons `holes` and the circle `inner_radius` are cut out. The whole is moved to
    `centre`, and then turned anticlockwise about the cell's centre.
    """

    interface: int
    rotation: int
    centre: tuple[int, int]
    points: Ring = ()
    holes: tuple[Ring, ...] = ()
    radius: int | None = None
    inner_radius: int | None = None
    arc: tuple[int, int] | None = None

    @property
    def lengths(self) -> list[int]:
        corners = [place for ring in (self.points, *self.holes) for point in ring for place in point]
        return [*self.centre, *corners, *(r for r in (self.radius, self.inner_radius) if r is not None)]

    def contours(
        self, numbers: Real, chords: int = CHORDS, frame_deg: Real | float = 0.0
    ) -> list[list[Real]]:
        """The outline and then the holes, each as its sides (N, points, 2), for `numbers` (N, P).

        Coordinates are in a frame turned by `frame_deg`. A circle's chords enclose its own area.
        """

        def polygon(ring: Ring) -> list[Real]:
            corners = numbers[:, np.array([*ring, ring[0]])]
            return [corners[:, i : i + 2] for i in range(len(ring))]

        def arc(radius: int) -> Real:
            ends = np.radians(numbers[:, self.arc] if self.arc else [[0, 360]])
            angles = ends[:, :1] + np.diff(ends) * np.linspace(0, 1, chords + 1)
            reach = numbers[:, radius, None] / np.sqrt(np.sinc(np.diff(ends) / chords / np.pi))
            points = reach[..., None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
            return points if self.arc else np.concatenate([points[:, :-1], points[:, :1]], axis=1)

        holes = [polygon(ring) for ring in self.holes]
        if self.arc and self.radius is not None:
            outer = arc(self.radius)
            inner = np.zeros_like(outer[:, :1]) if self.inner_radius is None else arc(self.inner_radius)
            start, stop = np.stack([inner[:, 0], outer[:, 0]], 1), np.stack([outer[:, -1], inner[:, -1]], 1)
            outline = [start, outer, stop] + [inner[:, ::-1]] * (self.inner_radius is not None)
        else:
            outline = polygon(self.points) if self.radius is None else [arc(self.radius)]
            holes += [] if self.inner_radius is None else [[arc(self.inner_radius)]]
        centre, angle = numbers[:, None, self.centre], numbers[:, self.rotation] - frame_deg
        return [[turned(side + centre, angle[:, None]) for side in sides] for sides in (outline, *holes)]

    def polygons(self, numbers: Real, chords: int = CHORDS, frame_deg: Real | float = 0.0) -> Real:
        """(N,) of Shapely's, before etching."""
        rings = [
            shapely.linearrings(np.concatenate([side[:, :-1] for side in sides], axis=1))
            for sides in self.contours(numbers, chords, frame_deg)
        ]
        return shapely.polygons(rings[0], np.column_stack(rings[1:]) if rings[1:] else None)


@dataclass(frozen=True, eq=False)
class ShapeCell:
    """The shapes' numbers are base + slope @ values, (P,) and (P, V), in mm and degrees.

    Number 0 is the etching, by which every width grows. On a `triangular` lattice each row along x is moved
    half a period from the last. The other members are those of `cell.geometry.Cell`.
    """

    period_mm: tuple[float, float]
    stack: Stack
    names: tuple[str, ...]
    lower: Real
    upper: Real
    shapes: tuple[Shape, ...]
    base: Real
    slope: Real
    triangular: bool = False
    transmits: bool = False

    @property
    def interfaces(self) -> Index:
        return np.array([shape.interface for shape in self.shapes], int)

    @property
    def lattice_mm(self) -> Real:
        """The two steps between cells, as rows."""
        a, b = self.period_mm
        return np.array([[a, 0], [a / 2 * self.triangular, b]])

    @property
    def growth(self) -> Real:
        """The change of `base` when every size grows by 1 mm."""
        return np.eye(1, len(self.base))[0]

    def numbers(self, values: Real) -> Real:
        """(N, P) for `values` (N, V)."""
        return apply_linear(self.base, self.slope, values)

    def fingerprint(self) -> str:
        return fingerprint_of(self, repr((self.shapes, self.triangular)))

    def __hash__(self) -> int:
        return hash(self.fingerprint())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ShapeCell) and self.fingerprint() == other.fingerprint()

    def etched(self, mm: float) -> "ShapeCell":
        return replace(self, base=self.base + mm * self.growth)

    def metal(self, values: Real, chords: int = CHORDS) -> dict[int, Real]:
        """For each interface that has any, each row's metal as one of Shapely's geometries, (N,)."""
        numbers = self.numbers(values)
        return {
            int(i): joined([shape for shape in self.shapes if shape.interface == i], numbers, chords)
            for i in np.unique(self.interfaces)
        }

    def offsets_mm(self, reach_mm: float) -> Real:
        """(D, 2): the centres of the cells within that distance, the nearest first, starting with its own."""
        count = int(2 * reach_mm / min(self.period_mm)) + 1
        offsets = (np.indices((2 * count + 1,) * 2).reshape(2, -1).T - count) @ self.lattice_mm
        distances = np.hypot(*offsets.T)
        return offsets[np.argsort(distances, kind="stable")][: np.count_nonzero(distances <= reach_mm)]

    @cached_property
    def rotations(self) -> Mask:
        """(V,): which variables turn a shape."""
        return np.abs(self.slope[[shape.rotation for shape in self.shapes]]).max(axis=0) > 0

    @cached_property
    def travel_mm(self) -> Real:
        """(V,): about how much a size changes over each variable's range, or a tip moves as it turns."""
        lengths = [place for shape in self.shapes for place in shape.lengths]
        reach = np.abs(self.numbers(np.array([self.lower, self.upper]))[:, lengths]).max()
        rates = np.maximum(2 * np.abs(self.slope[lengths]).max(axis=0), np.radians(self._turning) * reach)
        return rates * (self.upper - self.lower)

    @cached_property
    def samples(self) -> Real:
        """(S, V): the ends and middles of the bounds in all combinations, and more where shapes turn."""
        counts = np.clip(np.ceil(self._turning * (self.upper - self.lower) / _SAMPLE_DEG) + 1, 3, 97)
        counts = np.where((self.upper > self.lower) & self.slope.any(axis=0), counts, 1).astype(int)
        if np.prod(counts, dtype=float) <= _MOST_SAMPLES:
            shares = np.array(list(product(*(np.linspace(0, 1, count) for count in counts))))
        else:
            random = np.random.default_rng(0).integers(counts, size=(_MOST_SAMPLES, len(counts)))
            shares = random / np.maximum(counts - 1, 1)
            shares[::2] = np.where(counts > 3, shares[::2], shares[::2].round())
            shares[:2] = [[0], [1]]
        return self.lower + shares * (self.upper - self.lower)

    @cached_property
    def mirror_symmetric(self) -> tuple[bool, bool]:
        """Whether x -> -x, and whether y -> -y, leaves the metal as it is, for all values."""
        shares = np.random.default_rng(0).random((3, len(self.names)))
        metal = np.concatenate(list(self.metal(self.lower + shares * (self.upper - self.lower)).values()))

        def mirrors(signs: tuple[int, int]) -> bool:
            image = shapely.transform(metal, lambda points: points * signs)
            change = shapely.area(shapely.symmetric_difference(metal, image, grid_size=SNAP_MM))
            return bool((change < 1e-5 * shapely.area(metal)).all())

        return mirrors((-1, 1)), mirrors((1, -1))

    def check_values(self, values: Real, min_gap_mm: float = 0.0) -> None:
        """Refuse rows of `values` (N, V) whose outline is unsound, or whose metal is too close."""
        from hpcgia.cell.shapes.checks import check_values

        check_values(self, np.asarray(values, float), min_gap_mm)

    def check_bounds(self, min_gap_mm: float = 0.0) -> None:
        """Refuse bounds within which that happens, even between cells of different values."""
        from hpcgia.cell.shapes.checks import check_bounds

        check_bounds(self, min_gap_mm)

    @property
    def _turning(self) -> Real:
        """(V,): the most degrees by which a unit of each variable changes an angle."""
        angles = [place for shape in self.shapes for place in (shape.rotation, *(shape.arc or ()))]
        return np.abs(self.slope[angles]).max(axis=0)


def turned(points: Real, angle_deg: Real | float) -> Real:
    """Points or vectors (..., 2), turned anticlockwise."""
    cosine, sine, x, y = (
        np.cos(np.radians(angle_deg)),
        np.sin(np.radians(angle_deg)),
        *np.moveaxis(points, -1, 0),
    )
    return np.stack([cosine * x - sine * y, sine * x + cosine * y], axis=-1)


def joined(shapes: list[Shape], numbers: Real, chords: int = CHORDS) -> Real:
    """(N,): the union of the shapes, etched."""
    parts = np.array([shape.polygons(numbers, chords) for shape in shapes])
    whole = parts[0]
    if len(parts) > 1:  # rounding may part edges that abut, so they are grown first
        grown = shapely.union_all(shapely.buffer(parts, SNAP_MM, join_style="mitre"), axis=0)
        whole = shapely.simplify(shapely.buffer(grown, -SNAP_MM, join_style="mitre"), SNAP_MM)
    return shapely.buffer(whole, numbers[:, 0] / 2, join_style="mitre") if numbers[:, 0].any() else whole


def as_shapes(cell: Cell) -> ShapeCell:
    """A cell of rectangles, for the solver of shapes."""
    terms = np.concatenate([cell.base[..., None], cell.slope], axis=2)
    rows, shapes = [np.zeros(terms.shape[2])] * 2, []
    for interface, (x, y, width, height) in zip(cell.interfaces, terms, strict=True):
        n = len(rows)
        rows += [x, y, -width / 2, width / 2, -height / 2, height / 2]
        corners = (n + 2, n + 4), (n + 3, n + 4), (n + 3, n + 5), (n + 2, n + 5)
        shapes.append(Shape(int(interface), 1, (n, n + 1), corners))
    numbers = np.array(rows)
    return ShapeCell(
        cell.period_mm,
        cell.stack,
        cell.names,
        cell.lower,
        cell.upper,
        tuple(shapes),
        numbers[:, 0],
        numbers[:, 1:],
        transmits=cell.transmits,
    )


AnyCell = Cell | ShapeCell
