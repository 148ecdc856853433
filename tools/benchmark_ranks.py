"""Measurements that need a process of their own. tools/benchmark.py launches them and reads their JSON.

cells               the MoM over europe_dbs's 4,068 cells, on the root alone, on all ranks, and on all with
                    neither journal nor results sent, which shows what the machine's cores allow
growth N MINIMIZER  iterations on an ellipse of N x N cells, with a zone six beamwidths across
"""

import json
import sys
import time

import numpy as np
from common import job_keys

import hpcgia
from hpcgia.cluster.memory import peak_bytes
from hpcgia.cluster.world import all_ranks
from hpcgia.run.building import build_antenna
from hpcgia.run.design import Design
from hpcgia.run.layout_stage import LayoutStage
from hpcgia.synthesis.lbfgs import Lbfgs
from hpcgia.synthesis.levenberg import LevenbergMarquardt
from hpcgia.synthesis.search import Search
from hpcgia.synthesis.steps import Resources


def median_seconds(work, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def cells(world):
    antenna = build_antenna(hpcgia.job_from_dict(job_keys("europe_dbs")), world)
    (aperture,), names = antenna.apertures, antenna.cells.steering
    solver, random = antenna.cells.solver(names, aperture.frequency_ghz), np.random.default_rng(0)
    ranks, angles = antenna.ranks, (aperture.theta_deg, aperture.phi_deg)

    def turn():
        sizes = random.uniform(4, 11.5, (ranks.count, 2))
        own = sizes[ranks.owned], *antenna.angles(aperture)
        ways = (
            lambda: solver.model.solve(sizes, *angles) if ranks.is_root else None,
            lambda: ranks.gather(solver.solve(*own).matrix),
            lambda: solver.model.solve(*own),
        )
        return [median_seconds(lambda way=way: ranks.any(way() is None), 1) for way in ways]

    # In turns, since a virtual machine's speed drifts. The first loads the kernels.
    return [turn() for _ in range(16)][1:]


def scaled_antenna(world, across):
    """south_asia_dth's cell and optics at another size, with a request that stays out of reach."""
    keys, growth = job_keys("south_asia_dth"), across / 92
    keys["array"]["cells"] = [across, across]
    keys["feed"]["position_mm"] = [growth * value for value in keys["feed"]["position_mm"]]
    zone = {"theta": 16.5, "half_angle": 3.7 / growth}
    keys["region"] = [{"cone_deg": zone, "min_gain_dbi": 29.5 + 20 * np.log10(growth), "min_xpd_db": 55}]
    del keys["satellite"]
    return build_antenna(hpcgia.job_from_dict(keys), world)


def growth(world, across, kind):
    small, antenna = scaled_antenna(world, 92), scaled_antenna(world, int(across))
    layout = LayoutStage(antenna, antenna.job.stages[1], Design(), Resources())
    # The angles of incidence are the same at every size, so one table serves.
    model = small.cells.cheap("table", layout.names, small.apertures[0])
    layout.cheap_model = lambda: model
    problem = antenna.problem(antenna.apertures, antenna.regions)
    problem.use([model], layout.lower, layout.upper)
    search = Search(problem, Lbfgs() if kind == "lbfgs" else LevenbergMarquardt(0.3), 1000, trial=True)
    states = [search.step(search.start(layout.preview()))]
    seconds = median_seconds(lambda: states.append(search.step(states.pop())), 31 if kind == "lbfgs" else 3)
    return {
        "elements": len(antenna.elements),
        "seconds": seconds,
        "bytes": peak_bytes(),
        "form": states[0].memory.get("form"),
    }


if __name__ == "__main__":
    with all_ranks() as world:
        found = {"cells": cells, "growth": growth}[sys.argv[1]](world, *sys.argv[2:])
    if world.is_root:
        print(json.dumps(found))
