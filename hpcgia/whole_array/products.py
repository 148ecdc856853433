"""The kernels of the matrix product, in single precision, for the X and the Y feed at once.

A vector is (cells, U, 4): the real and imaginary parts of each unknown, for each feed. A cell's matrices are
flat, a conductor's rows at a time, each padded to whole SIMD vectors. `layout` (K, 5) gives for each
conductor its first unknown, their count, where its rows begin, their padded length, and where its `places`
begin.
"""

import numpy as np

from hpcgia.arrays import Index, Real
from hpcgia.compiled import kernel
from hpcgia.simd import SINGLE_LANES, broadcast, load, store, store_sums

ZERO = np.float32(0)


@kernel
def spread(
    weights: Real, layout: Index, places: Index, origins: Index, x: Real, grid: Real, plane: int
) -> None:
    """grid[origin + place] += sum over u of weights[u, place] x[u]. The Y feed's is `plane` floats on."""
    room = np.empty((4, layout[:, 3].max()), np.float32)
    size, feed = room.shape[1], np.uint64(plane)
    for cell in range(len(origins)):
        for r in range(len(layout)):
            first, count, start, length, listed = (
                layout[r, 0],
                layout[r, 1],
                layout[r, 2],
                layout[r, 3],
                layout[r, 4],
            )
            start += cell * weights.shape[1]
            for at in range(0, length, SINGLE_LANES):
                a = b = c = d = broadcast(ZERO)
                for u in range(count):
                    w, row = load(weights, start + u * length + at), np.uint64(first + u)
                    a, b = a + w * broadcast(x[cell, row, 0]), b + w * broadcast(x[cell, row, 1])
                    c, d = c + w * broadcast(x[cell, row, 2]), d + w * broadcast(x[cell, row, 3])
                store(room, at, a)
                store(room, size + at, b)
                store(room, 2 * size + at, c)
                store(room, 3 * size + at, d)
            for i in range(length):
                to = np.uint64(origins[cell] + places[np.uint64(listed + i)])
                grid[to] += room[0, i]
                grid[to + np.uint64(1)] += room[1, i]
                grid[to + feed] += room[2, i]
                grid[to + feed + np.uint64(1)] += room[3, i]


@kernel
def test(
    weights: Real, layout: Index, places: Index, origins: Index, grid: Real, plane: int, y: Real
) -> None:
    """The transpose of `spread`: y[u] = sum over the places of weights[u, place] grid[origin + place]."""
    room = np.empty((4, layout[:, 3].max()), np.float32)
    size, feed = room.shape[1], np.uint64(plane)
    for cell in range(len(origins)):
        for r in range(len(layout)):
            first, count, start, length, listed = (
                layout[r, 0],
                layout[r, 1],
                layout[r, 2],
                layout[r, 3],
                layout[r, 4],
            )
            start += cell * weights.shape[1]
            for i in range(length):
                of = np.uint64(origins[cell] + places[np.uint64(listed + i)])
                room[0, i], room[1, i] = grid[of], grid[of + np.uint64(1)]
                room[2, i], room[3, i] = grid[of + feed], grid[of + feed + np.uint64(1)]
            for u in range(count):
                a = b = c = d = broadcast(ZERO)
                for at in range(0, length, SINGLE_LANES):
                    w = load(weights, start + u * length + at)
                    a, b = a + w * load(room, at), b + w * load(room, size + at)
                    c, d = c + w * load(room, 2 * size + at), d + w * load(room, 3 * size + at)
                store_sums(y, 4 * (cell * y.shape[1] + first + u), a, b, c, d)


@kernel
def add_near(blocks: Real, layout: Index, places: Index, neighbours: Index, x: Real, y: Real) -> None:
    """y += (B + B^T) x, where B has each pair of conductors once. A row has real parts, then imaginary.

    `places` (M, 2) gives each column's neighbour and unknown, and `neighbours` (cells, Q) each one's row in
    x.
    """
    size, unknowns = layout[:, 3].max(), x.shape[1]
    room, sums = np.empty((8, size), np.float32), np.empty(4, np.float32)
    flat_x, flat_y = x.reshape(-1, 4), y.reshape(-1, 4)
    for cell in range(len(blocks)):
        for r in range(len(layout)):
            first, count, start, length, listed = (
                layout[r, 0],
                layout[r, 1],
                layout[r, 2],
                layout[r, 3],
                layout[r, 4],
            )
            start, columns = start + cell * blocks.shape[1], places[listed:]
            for i in range(length):
                of = np.uint64(neighbours[cell, np.uint64(columns[i, 0])] * unknowns + columns[i, 1])
                for k in range(4):
                    room[k, i], room[4 + k, i] = flat_x[of, k], ZERO
            for u in range(count):
                row = np.uint64(cell * unknowns + first + u)
                xa, xb = broadcast(flat_x[row, 0]), broadcast(flat_x[row, 1])
                xc, xd = broadcast(flat_x[row, 2]), broadcast(flat_x[row, 3])
                a = b = c = d = broadcast(ZERO)
                for at in range(0, length, SINGLE_LANES):
                    re, im = load(blocks, start + at), load(blocks, start + length + at)
                    ga, gb = load(room, at), load(room, size + at)
                    gc, gd = load(room, 2 * size + at), load(room, 3 * size + at)
                    a, b = a + re * ga - im * gb, b + re * gb + im * ga
                    c, d = c + re * gc - im * gd, d + re * gd + im * gc
                    store(room, 4 * size + at, load(room, 4 * size + at) + re * xa - im * xb)
                    store(room, 5 * size + at, load(room, 5 * size + at) + re * xb + im * xa)
                    store(room, 6 * size + at, load(room, 6 * size + at) + re * xc - im * xd)
                    store(room, 7 * size + at, load(room, 7 * size + at) + re * xd + im * xc)
                store_sums(sums, 0, a, b, c, d)
                for k in range(4):
                    flat_y[row, k] += sums[k]
                start += 2 * length
            for i in range(length):
                to = np.uint64(neighbours[cell, np.uint64(columns[i, 0])] * unknowns + columns[i, 1])
                for k in range(4):
                    flat_y[to, k] += room[4 + k, i]


@kernel
def cell_products(blocks: Real, x: Real, y: Real) -> None:
    """y = B x within each cell, for `blocks` (cells, U, real and imaginary, padded U)."""
    size, unknowns = blocks.shape[3], x.shape[1]
    room = np.zeros((4, size), np.float32)
    for cell in range(len(blocks)):
        for u in range(unknowns):
            for k in range(4):
                room[k, u] = x[cell, u, k]
        for row in range(cell * unknowns, (cell + 1) * unknowns):
            a = b = c = d = broadcast(ZERO)
            for at in range(0, size, SINGLE_LANES):
                re, im = load(blocks, 2 * row * size + at), load(blocks, (2 * row + 1) * size + at)
                ga, gb = load(room, at), load(room, size + at)
                gc, gd = load(room, 2 * size + at), load(room, 3 * size + at)
                a, b = a + re * ga - im * gb, b + re * gb + im * ga
                c, d = c + re * gc - im * gd, d + re * gd + im * gc
            store_sums(y, 4 * row, a, b, c, d)
