"""The basis of a cell of rectangles: the periodic solver's Chebyshev currents, with the higher ones tied.

A field that is smooth over a rectangle drives only its lowest functions. The others answer to those, through
the rectangle's reactions with itself, so a few unknowns carry the detail of the edges (static condensation).
"""

import hashlib
import io
from functools import partial
from itertools import product
from math import ceil, floor

import numpy as np

from hpcgia.arrays import Complex, Mask, Real
from hpcgia.caches import read_entry, source_stamp, write_entry
from hpcgia.cell import basis as periodic
from hpcgia.cell.discretization import Discretization, Discretizer
from hpcgia.cell.geometry import ROUNDING_MM, Cell
from hpcgia.cell.shapes.geometry import AnyCell
from hpcgia.cluster.ranks import Ranks
from hpcgia.units import wavenumber
from hpcgia.whole_array import integrals
from hpcgia.whole_array.basis import Conductor, Grid, Pair, ShortRange
from hpcgia.whole_array.chebyshev import fit_table, look_up
from hpcgia.whole_array.levels import Level

SHARE_OF_NYQUIST = 0.9  # where the smooth part ends; it is already small there, so its aliases are too
SPLINE_TAIL = 0.3  # steps of a B-spline's ends that are left off: under 1e-4 of its peak
_BLOCKS_AT_ONCE = 32  # whose full bases' reactions stay in the processor's cache


class RectangleBasis:
    """A `CellBasis` for all values within the cell's bounds.

    Whatever depends on no more than two lengths is tabulated in them, once, and cached. The rest, such as the
    reactions between two patches with free sides, is integrated for each cell.
    """

    def __init__(self, cell: Cell, frequency_ghz: float, level: Level, ranks: Ranks) -> None:
        self._cell, self._level = cell, level
        self.grid = grid_of(cell, frequency_ghz, level)
        k_low = SHARE_OF_NYQUIST * np.pi / self.grid.step_mm.max()
        self._discretizer = Discretizer(cell, frequency_ghz, level.full, k_low)
        self._short = self._discretizer.covering(cell.extremes)
        self._wide = Discretizer(cell, frequency_ghz, level.full).covering(cell.extremes)
        self.short_range = ShortRange(
            self._discretizer.medium, k_low, self._short.exponents, self._short.weights
        )
        full = self._discretizer.functions(cell.extremes, periodic.LEVELS[level.full])
        stacked = (
            len(set(cell.interfaces)) > 1
        )  # a patch then sees another's edges, which takes an order more
        free = self._discretizer.functions(
            cell.extremes, level.free._replace(least=level.free.least + stacked)
        )
        resonant = cell.extremes.largest > np.pi / (2 * _densest(cell, frequency_ghz))
        self._rectangles = [
            _Rectangle(cell, r, full[r], _paired(free[r], resonant[r])) for r in range(len(full))
        ]
        self.conductors = [each.conductor(self.grid) for each in self._rectangles]
        self.pairs = [pair for pair in self._candidates() if self._gap_mm(pair) < self._range_mm()]
        self._tables: dict[str, Complex] = {}
        self._identity = repr((cell.fingerprint(), frequency_ghz, level, source_stamp(__name__)))
        self._ranks = ranks

    def tabulate(self, cached: bool = True) -> "RectangleBasis":
        """Fetch the tables, or have the ranks make them, and drop the pairs that hardly react."""
        ranks, key = self._ranks, hashlib.sha256(self._identity.encode()).hexdigest()
        stored = ranks.from_root(lambda: read_entry("whole_array", key) if cached else None)
        if stored is None:
            for kind, items in (
                ("ties", self._numbers),
                ("weights", self._numbers),
                ("reactions", self.pairs),
            ):
                found = ranks.map(partial(self._table, kind), items)
                self._tables |= {f"{kind} {i}": t for i, t in zip(items, found, strict=True) if t is not None}
            np.savez(archive := io.BytesIO(), **self._tables)  # type: ignore[arg-type]
            stored = archive.getvalue()
            if ranks.is_root and cached:
                write_entry("whole_array", key, stored)
        with np.load(io.BytesIO(stored)) as archive:
            self._tables = dict(archive)
        self.pairs = [pair for pair in self.pairs if self._matters(pair)]
        return self

    def weights(self, r: int, values: Real) -> Real:
        return self._value("weights", r, self._rectangles[r].lengths(values))

    def reactions(self, pair: Pair, values: Real, others: Real) -> Complex:
        lengths = [self._rectangles[pair.r].lengths(values), self._rectangles[pair.s].lengths(others)]
        return self._value("reactions", pair, np.hstack(lengths[: 1 if _is_self(pair) else 2]))

    def touch(self, pair: Pair, values: Real, others: Real) -> Real:
        if _is_self(pair) or self._gap_mm(pair, independent=True) > ROUNDING_MM:
            return np.zeros(len(values), bool)
        first, second = self._cell.rectangles(values)[:, pair.r], self._cell.rectangles(others)[:, pair.s]
        apart = (
            np.abs(second[:, :2] + self._shift_mm(pair) - first[:, :2]) - (first[:, 2:] + second[:, 2:]) / 2
        )
        return (apart <= ROUNDING_MM).all(1)

    @property
    def _numbers(self) -> range:
        return range(len(self._rectangles))

    def _value(self, kind: str, item: int | Pair, lengths: Real) -> Complex:
        table = self._tables.get(f"{kind} {item}")
        return self._integrated(kind, item, lengths) if table is None else look_up(table, lengths)

    def _integrated(self, kind: str, item: int | Pair, lengths: Real) -> Complex:
        if isinstance(item, Pair):
            parts = np.split(lengths, range(_BLOCKS_AT_ONCE, len(lengths), _BLOCKS_AT_ONCE))
            return np.concatenate([self._reactions(item, part) for part in parts])
        return self._ties(item, lengths) if kind == "ties" else self._weights(item, lengths)

    def _table(self, kind: str, item: int | Pair) -> Complex | None:
        numbers = [item.r, item.s][: 2 - _is_self(item)] if isinstance(item, Pair) else [item]
        variables = sum(self._rectangles[number].variables for number in numbers)
        # Any ties give a sound basis, so long as all else is made from the same ones.
        tolerance = self._level.negligible * (100 if kind == "ties" else 1)
        table = fit_table(partial(self._integrated, kind, item), variables, tolerance)
        single = {"ties": np.float64, "weights": np.float32, "reactions": np.complex64}[kind]
        return None if table is None else np.ascontiguousarray(table, single)

    def _matters(self, pair: Pair) -> bool:
        table = self._tables.get(f"reactions {pair}")
        largest = np.inf if table is None else np.abs(table).reshape(-1, *table.shape[-2:]).sum(0).max()
        return bool(largest > self._level.negligible)

    def _ties(self, r: int, lengths: Real) -> Real:
        """(n, F, unknowns): each unknown's current, in all the functions. Its own reaction is about 1."""
        rectangle, free = self._rectangles[r], self._rectangles[r].unknowns
        own = self._self(r, lengths, self._wide).imag
        tied = -np.linalg.solve(own[:, free:, free:], own[:, free:, :free])
        ties = np.concatenate([np.broadcast_to(np.eye(free), (len(own), free, free)), tied], axis=1)
        sizes = self._wide._replace(weights=np.abs(self._wide.weights) + 0j)
        middle = self._self(r, np.zeros((1, rectangle.variables)), sizes)[0].real
        return ties / np.sqrt(np.diagonal(middle)[:free])

    def _weights(self, r: int, lengths: Real) -> Real:
        rectangle, (_, _, first, shape, _), step = self._rectangles[r], self.conductors[r], self.grid.step_mm
        nodes = [(first[axis] + np.arange(shape[axis])) * step[axis] for axis in range(2)]
        full = integrals.spline_weights(
            rectangle.orders, rectangle.shapes(lengths), nodes, step, self.grid.order
        )
        tied = self._value("ties", r, lengths).swapaxes(1, 2) @ full.reshape(*full.shape[:2], -1)
        return tied.reshape(len(full), -1, *full.shape[2:])

    def _self(self, r: int, lengths: Real, gaussians: Discretization) -> Complex:
        rectangle = self._rectangles[r]
        weights = gaussians.weights[rectangle.interface, rectangle.interface] + gaussians.sheet
        return integrals.self_reactions(
            rectangle.orders, rectangle.shapes(lengths), gaussians.exponents, weights, gaussians.overlaps
        )

    def _reactions(self, pair: Pair, lengths: Real) -> Complex:
        first, second = self._rectangles[pair.r], self._rectangles[pair.s]
        own, other = lengths[:, : first.variables], lengths[:, lengths.shape[1] - second.variables :]
        if _is_self(pair):
            full = self._self(pair.r, own, self._short)
        else:
            distance = max(self._gap_mm(pair), self._discretizer.least_gap_mm)
            count, shift = int(self._discretizer.gaussians_across(np.array(distance))), self._shift_mm(pair)
            span = np.maximum(second.high + shift - first.low, first.high - second.low - shift)
            full = integrals.mutual_reactions(
                first.orders,
                second.orders,
                first.shapes(own),
                second.shapes(other) + np.append(shift, [0, 0]),
                self._short.exponents[:count],
                self._short.weights[first.interface, second.interface, :, :count],
                np.maximum(span, np.maximum(first.high - first.low, second.high - second.low)),
            )
        left, right = self._value("ties", pair.r, own).swapaxes(1, 2), self._value("ties", pair.s, other)
        half = (left @ full.view(float)).view(complex)
        return (right.swapaxes(1, 2) @ half.swapaxes(1, 2).copy().view(float)).view(complex).swapaxes(1, 2)

    def _candidates(self) -> list[Pair]:
        extent = np.ptp([[each.low, each.high] for each in self._rectangles], axis=(0, 1)) + self._range_mm()
        nx, ny = (extent // self._cell.period_mm).astype(int).tolist()
        every = product(self._numbers, range(nx + 1), range(-ny, ny + 1), self._numbers)
        return [Pair(r, s, dx, dy) for r, dx, dy, s in every if (dx, dy, s) >= (0, 0, r)]

    def _range_mm(self) -> float:
        """Beyond this even the widest Gaussian is negligible."""
        return float(np.sqrt(-4 * self._short.exponents[0] * np.log(30 * self._level.negligible)))

    def _shift_mm(self, pair: Pair) -> Real:
        return np.multiply([pair.dx, pair.dy], self._cell.period_mm)

    def _gap_mm(self, pair: Pair, independent: bool = False) -> float:
        """The least distance. Unless taken as `independent`, two rectangles of one cell move together."""
        first, second, shift = self._rectangles[pair.r], self._rectangles[pair.s], self._shift_mm(pair)
        apart = np.maximum(np.maximum(second.low + shift - first.high, first.low - second.high - shift), 0)
        gap = np.hypot(*apart)
        if not (independent or shift.any() or _is_self(pair)):
            gap = max(gap, self._cell.extremes.gaps[pair.r, pair.s, 0])
        return float(np.hypot(gap, self._discretizer.heights[first.interface, second.interface]))


def grid_of(cell: AnyCell, frequency_ghz: float, level: Level) -> Grid:
    """Fine enough for the level, and for the Gaussians to begin beyond the stack's guided waves."""
    step = min(
        max(cell.period_mm) / level.points, SHARE_OF_NYQUIST * np.pi / (2 * _densest(cell, frequency_ghz))
    )
    along_x, along_y = (ceil(period / step - 1e-9) for period in cell.period_mm)
    return Grid(cell.period_mm, (along_x, along_y), level.order)


def _densest(cell: AnyCell, frequency_ghz: float) -> float:
    return wavenumber(frequency_ghz) * max([1.0, *(layer.eps_r for layer in cell.stack.layers)]) ** 0.5


def _paired(free: periodic.Functions, resonant: Mask) -> periodic.Functions:
    """Where a charge's current is free along one side, so is its current along a side that is `resonant`.

    Tied without its partner, that current would resonate like a dipole, and the ties would have a pole.
    """
    x, y = (free[axis] + (free[1 - axis] if resonant[axis] else ()) for axis in range(2))
    return x, y


def _is_self(pair: Pair) -> bool:
    return pair == (pair.r, pair.r, 0, 0)


class _Rectangle:
    """One of a cell's rectangles, as a function of its own free lengths, each scaled to [-1, 1].

    `orders` has its functions, of which the first `unknowns` are free. It stays within `low` and `high`,
    (2,).
    """

    def __init__(self, cell: Cell, r: int, full: periodic.Functions, free: periodic.Functions) -> None:
        self.interface, slope = int(cell.interfaces[r]), cell.slope[r] * (cell.upper > cell.lower)
        named = [(*orders, direction) for direction in range(2) for orders in full[direction]]
        kept = [each for each in named if each[:2] in free[each[2]]]
        self.orders, self.unknowns = np.array(kept + [each for each in named if each not in kept]), len(kept)
        chosen: list[int] = []
        for row in (2, 3, 0, 1):  # sizes first, so that the centre follows a size where it can
            if np.linalg.matrix_rank(slope[[*chosen, row]], 1e-9) > len(chosen):
                chosen.append(row)
        self.variables, self._middle_values = len(chosen), (cell.lower + cell.upper) / 2
        reach = np.abs(slope[chosen]) @ (cell.upper - cell.lower) / 2
        self._to_lengths = slope[chosen] / reach[:, None]
        self._middle = cell.base[r] + cell.slope[r] @ self._middle_values
        self._from_lengths = slope @ np.linalg.pinv(self._to_lengths)
        corners = self.shapes(np.array(list(product([-1.0, 1.0], repeat=self.variables))))
        self.low = (corners[:, :2] - corners[:, 2:] / 2).min(0)
        self.high = (corners[:, :2] + corners[:, 2:] / 2).max(0)

    def lengths(self, values: Real) -> Real:
        return (values - self._middle_values) @ self._to_lengths.T

    def shapes(self, lengths: Real) -> Real:
        """Centres and sizes (n, 4) in mm."""
        return self._middle + lengths @ self._from_lengths.T

    def conductor(self, grid: Grid) -> Conductor:
        reach = grid.order / 2 - SPLINE_TAIL
        x, y = (ceil(edge - reach) for edge in self.low / grid.step_mm)
        x_end, y_end = (floor(edge + reach) + 1 for edge in self.high / grid.step_mm)
        moving = tuple(np.flatnonzero(self._to_lengths.any(0)).tolist())
        return Conductor(self.interface, self.unknowns, (x, y), (x_end - x, y_end - y), moving)
