"""The smooth part's convolution, by an FFT whose rows and then columns lie on the ranks.

Half of each padded axis is zero on the way in and unwanted on the way out, so the transforms along y and the
messages leave those rows out. A general distributed FFT cannot, and would have to be compiled on site.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcgia.arrays import Complex
from hpcgia.cluster.ranks import Ranks
from hpcgia.compiled import kernel
from hpcgia.whole_array.basis import Grid
from hpcgia.whole_array.green import SmoothGreen, unfolded

_BATCH = 8  # lines transformed at once: a cache line of the transposed array. Fixed, so that rounding is too
_PADDING = 8  # nodes, over which the deconvolution's ripple from the wrapped-round kernel dies out


def padded_size(nodes: int) -> int:
    """The least FFT that holds the convolution, among the sizes for which estimated plans are quickest."""
    least = 2 * nodes + _PADDING
    return min(odd << max(int(np.ceil(np.log2(least / odd))), 1) for odd in (1, 3, 5, 7, 15, 25))


class Convolution:
    """From currents to fields on a grid of `shape`, each (rows, interface x direction x 2 feeds, columns).

    Rank q gives the rows `given[q]`, which tile the grid, and gets the rows `wanted[q]`.
    """

    def __init__(
        self,
        green: SmoothGreen,
        grid: Grid,
        shape: Sequence[int],
        given: Sequence[slice],
        wanted: Sequence[slice],
        ranks: Ranks,
    ) -> None:
        self._size = mx, my = [padded_size(nodes) for nodes in shape]
        self._ranks, self._given, self._wanted = ranks.over(my), given, wanted
        self._columns = np.diff(self._ranks.starts).tolist()
        own, interfaces = self._columns[ranks.rank], green.interface_pairs[-1][1] + 1
        self._pair = np.zeros((interfaces, interfaces), np.int64)
        self._spectrum = np.empty((own, len(green.interface_pairs), 3, mx), np.complex64)
        for number, (i, j) in enumerate(green.interface_pairs):
            ranks.clock.tick()
            self._pair[i, j] = self._pair[j, i] = number
            part = unfolded(green.spectrum(number, grid, self._size) / (mx * my), 2, self._ranks.owned)
            self._spectrum[:, number] = unfolded(part.astype(np.complex64), 1).transpose(2, 0, 1)
        self._planes = planes = 4 * interfaces
        rows = max(_length(given[ranks.rank]), _length(wanted[ranks.rank]))
        self._by_rows = np.zeros((my * rows, planes), np.complex64)
        self._received = np.zeros((own * shape[0] * (ranks.size > 1), planes), np.complex64)
        self._by_columns = np.zeros((own * sum(map(_length, wanted)), planes), np.complex64)
        self._along_y, self._along_x = _plans(planes, my), _plans(planes, mx)

    def apply(self, currents: Complex, fields: Complex) -> None:
        """`fields` may be the memory of `currents`."""
        ranks, planes, my, own = self._ranks, self._planes, self._size[1], len(self._spectrum)
        (forward, backward), rows = self._along_y, len(currents)
        spectra = self._by_rows[: my * rows].reshape(my, planes, rows)
        for start in range(0, rows, _BATCH):
            batch = currents[start : start + _BATCH]
            forward.input_array[: len(batch), :, : batch.shape[2]] = batch
            forward.execute()
            _transpose(forward.output_array, 0, spectra, start, len(batch), my)
        sent = _consecutive([count * rows for count in self._columns])
        counts = [own * _length(block) for block in self._given]
        received = ranks.alltoall(self._by_rows, sent, counts, self._received)
        sent = _consecutive([own * _length(block) for block in self._wanted])
        self._along_columns(
            [
                received[part].reshape(own, planes, _length(b))
                for part, b in zip(_consecutive(counts), self._given, strict=True)
            ],
            [
                self._by_columns[part].reshape(own, planes, _length(b))
                for part, b in zip(sent, self._wanted, strict=True)
            ],
        )
        rows = len(fields)
        counts = [count * rows for count in self._columns]
        spectra = ranks.alltoall(self._by_columns, sent, counts, self._by_rows).reshape(my, planes, rows)
        for start in range(0, rows, _BATCH):
            batch = fields[start : start + _BATCH]
            _transpose(spectra, start, backward.input_array, 0, my, len(batch))
            backward.execute()
            batch[:] = backward.output_array[: len(batch), :, : batch.shape[2]]

    def _along_columns(self, given: list[Complex], wanted: list[Complex]) -> None:
        forward, backward = self._along_x
        for start in range(0, len(self._spectrum), _BATCH):
            batch = slice(start, start + _BATCH)
            count = len(self._spectrum[batch])
            for rows, part in zip(self._given, given, strict=True):
                forward.input_array[:count, :, rows] = part[batch]
            forward.execute()
            _multiply(self._spectrum[batch], self._pair, forward.output_array, backward.input_array)
            backward.execute()
            for rows, part in zip(self._wanted, wanted, strict=True):
                part[batch] = backward.output_array[:count, :, rows]


def _length(block: slice) -> int:
    return int(block.stop - block.start)


def _consecutive(counts: Sequence[int]) -> list[slice]:
    ends = np.cumsum(counts).tolist()
    return [slice(end - count, end) for end, count in zip(ends, counts, strict=True)]


def _plans(planes: int, size: int) -> tuple[Any, Any]:
    """Forward and backward. The first keeps its input, and so its padding of zeros."""
    import pyfftw

    given, spectrum, product = (pyfftw.zeros_aligned((_BATCH, planes, size), np.complex64) for _ in range(3))
    flags = ["FFTW_ESTIMATE"]  # measured plans would differ from run to run
    forward = pyfftw.FFTW(given, spectrum, flags=flags)
    return forward, pyfftw.FFTW(product, spectrum, direction="FFTW_BACKWARD", flags=flags)


@kernel
def _transpose(source: Complex, first: int, target: Complex, start: int, rows: int, columns: int) -> None:
    """target[j, p, start + i] = source[i, p, first + j], for i < `rows` and j < `columns`."""
    for p in range(source.shape[1]):
        if rows > columns:
            for i in range(rows):
                for j in range(columns):
                    target[j, p, np.uint64(start + i)] = source[i, p, np.uint64(first + j)]
        else:
            for j in range(columns):
                for i in range(rows):
                    target[j, p, np.uint64(start + i)] = source[i, p, np.uint64(first + j)]


@kernel
def _multiply(green: Complex, pair: Complex, currents: Complex, fields: Complex) -> None:
    """E[i] = sum over j of G[i, j] J[j]. G is (lines, pairs, xx xy yy, M); J and E (lines, planes, M)."""
    for line in range(len(green)):
        fields[line] = 0
        for i in range(len(pair)):
            for j in range(len(pair)):
                xx, xy, yy = (
                    green[line, pair[i, j], 0],
                    green[line, pair[i, j], 1],
                    green[line, pair[i, j], 2],
                )
                for feed in range(2):
                    jx, jy = currents[line, 4 * j + feed], currents[line, 4 * j + 2 + feed]
                    ex, ey = fields[line, 4 * i + feed], fields[line, 4 * i + 2 + feed]
                    for m in range(len(jx)):
                        ex[m] += xx[m] * jx[m] + xy[m] * jy[m]
                    for m in range(len(jx)):
                        ey[m] += xy[m] * jx[m] + yy[m] * jy[m]
