"""The three plane-wave sums of antenna/sums.py, each on the same samples.

    python tools/benchmark_sums.py [--repeats 3] [JOB[:visible][:jittered]...]

The samples are those that the job's optimizer starts with, or with `visible` a grid over the whole visible
region, as for a report. `jittered` moves every element at random, so that no two share an x or a y. Times are
of one sum and its adjoint on one thread, and in brackets of the first, with its set-up. The FFT leaves the
samples off its grid to the non-uniform FFT.
"""

import argparse
import time

import numpy as np
from common import job_keys
from threadpoolctl import threadpool_limits

import hpcgia
from hpcgia.antenna.elements import scattered_elements
from hpcgia.antenna.farfield import direction_step
from hpcgia.antenna.fourier_sums import NonUniformSum
from hpcgia.antenna.low_rank_sum import LowRankSum
from hpcgia.antenna.sums import PlaneWaveSum, grid_sum, plane_wave_sum
from hpcgia.goals.samples import sparse_grid
from hpcgia.run.building import build_antenna
from hpcgia.units import wavenumber

JOBS = (
    "base_station",
    "europe_dbs",
    "very_large",
    "isoflux",
    "europe_dbs:visible",
    "very_large:visible:jittered",
    "very_large:jittered",
)
METHODS = {"GridSum": "FFT", "NonUniformSum": "Non-uniform FFT", "LowRankSum": "Low rank"}
TITLES = ["Job", "Elements", "Samples", *(f"{name}, ms" for name in METHODS.values()), "Chosen", "Equal to"]


def measure(name, repeats):
    """A row of the table: medians of processor time, with the methods in turns."""
    job, *changes = name.split(":")
    antenna = build_antenna(hpcgia.job_from_dict(job_keys(job)))
    aperture, elements, random = antenna.apertures[0], antenna.elements, np.random.default_rng(0)
    if "visible" in changes:
        step = np.array(direction_step(elements, aperture.frequency_ghz, 2))
        points = np.stack(np.meshgrid(*(du * np.arange(-int(1 / du), 1 / du) for du in step)), axis=-1)
        points = points[np.hypot(points[..., 0], points[..., 1]) < 1]
    else:
        samples, step = antenna.samples(aperture)[0], sparse_grid(aperture, near=False)[0]
        points = samples.points[samples.sparse]
    if "jittered" in changes:
        elements = scattered_elements(*random.normal([elements.x_mm, elements.y_mm], 0.5))
    k = wavenumber(aperture.frequency_ghz)
    (kx, ky), step = k * points.T, k * step
    arguments, every = (elements, aperture.offsets_mm, kx, ky), np.arange(len(kx))
    grid, rest = grid_sum(*arguments, step)
    choices = [
        grid + [NonUniformSum(*arguments, rest)] * bool(grid and len(rest)),
        [NonUniformSum(*arguments, every)],
        [LowRankSum(*arguments, every)],
    ]
    shape = len(aperture.offsets_mm), aperture.group_size, len(elements)
    sums = [PlaneWaveSum(methods, shape[0], shape[2], len(kx)) for methods in choices]
    sources = random.normal(size=shape) + 1j * random.normal(size=shape)
    seconds, spectra = np.full((repeats + 1, len(sums)), np.nan), {}
    for repeat, column in np.ndindex(seconds.shape):
        if choices[column] and sums[column].cost < np.inf:
            start = time.process_time()
            spectra[column] = sums[column].forward(sources)
            sums[column].adjoint(spectra[column])
            seconds[repeat, column] = time.process_time() - start
    later = 1e3 * np.median(seconds[1:], axis=0)
    times = [
        f"{t:,.1f} ({t0:,.0f})" if t >= 0 else "none" for t, t0 in zip(later, 1e3 * seconds[0], strict=True)
    ]
    chosen = " + ".join(METHODS[type(method).__name__] for method in plane_wave_sum(*arguments, step).methods)
    error = max(np.abs(each - spectra[1]).max() for each in spectra.values()) / np.abs(spectra[1]).max()
    return [name, f"{len(elements):,}", f"{len(kx):,}", *times, chosen, f"{error:.0e}" if error else ""]


def comparisons(jobs=JOBS, repeats=3):
    with threadpool_limits(1):
        measure("lmds", 1)  # loads the libraries and the kernels, which is no part of a set-up
        yield from (measure(name, repeats) for name in jobs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("jobs", nargs="*", default=JOBS)
    parser.add_argument("--repeats", type=int, default=3)
    print(*TITLES, sep=" | ")
    for row in comparisons(**vars(parser.parse_args())):
        print(*row, sep=" | ", flush=True)
