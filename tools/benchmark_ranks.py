"""Measurements that need a process of their own. tools/benchmark.py launches them and reads their JSON.

cells               the MoM over europe_dbs's 4,068 cells, on the root alone and on all ranks
growth N MINIMIZER  iterations on an ellipse of N x N cells, with a zone six beamwidths across
messages            the root's processor time for one of very_large's strips in one call, with no work in it
"""

import json
import sys
import time

import numpy as np
from common import job_keys

import hpcgia
from hpcgia.cell.ideal import IdealShifters
from hpcgia.cluster.memory import peak_bytes
from hpcgia.cluster.residents import Residents
from hpcgia.cluster.team import Team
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


def cells(team):
    antenna = build_antenna(hpcgia.job_from_dict(job_keys("europe_dbs")), team)
    (aperture,), names = antenna.apertures, antenna.cells.steering
    solver, random = antenna.cells.solver(names, aperture.frequency_ghz), np.random.default_rng(0)

    def seconds(model):
        sizes = random.uniform(4, 11.5, (len(aperture.elements), 2))
        return median_seconds(lambda: model.solve(sizes, aperture.theta_deg, aperture.phi_deg), 1)

    seconds(solver)
    # In turns, since a virtual machine's speed drifts.
    return np.median([[seconds(solver.model), seconds(solver)] for _ in range(7)], axis=0).tolist()


def scaled_antenna(team, across):
    """south_asia_dth's cell and optics at another size, with a request that stays out of reach."""
    keys, growth = job_keys("south_asia_dth"), across / 92
    keys["array"]["cells"] = [across, across]
    keys["feed"]["position_mm"] = [growth * value for value in keys["feed"]["position_mm"]]
    zone = {"theta": 16.5, "half_angle": 3.7 / growth}
    keys["region"] = [{"cone_deg": zone, "min_gain_dbi": 29.5 + 20 * np.log10(growth), "min_xpd_db": 55}]
    del keys["satellite"]
    return build_antenna(hpcgia.job_from_dict(keys), team)


def growth(team, across, kind):
    small, antenna = scaled_antenna(team, 92), scaled_antenna(team, int(across))
    layout = LayoutStage(antenna, antenna.job.stages[1], Design(), Resources())
    # The angles of incidence are the same at every size, so one table serves.
    model = small.cells.cheap("table", layout.names, small.apertures[0])
    layout.cheap_model = lambda: model
    problem = antenna.problem(antenna.apertures, antenna.regions)
    problem.use([model], layout.lower, layout.upper)
    search = Search(problem, Lbfgs() if kind == "lbfgs" else LevenbergMarquardt(0.3), 1000)
    states = [search.iterate(search.start(layout.preview()))]
    seconds = median_seconds(
        lambda: states.append(search.iterate(states.pop())), 31 if kind == "lbfgs" else 3
    )
    return {
        "elements": len(antenna.elements),
        "seconds": seconds,
        "bytes": peak_bytes(),
        "form": states[0].memory.get("form"),
    }


def echo(answer, *_):
    return answer


def messages(team):
    """An iteration's two calls are recorded, and then played back to strips that only give the answers."""
    antenna, recorded = build_antenna(hpcgia.job_from_dict(job_keys("very_large"))), []
    problem = antenna.problem(antenna.apertures, antenna.regions)
    problem.use([IdealShifters(2, np.ones((len(antenna.elements), 2)))], -np.inf, np.inf)
    call = problem._crew.call

    def record(function, arguments):
        recorded.append((arguments, call(function, arguments)))
        return recorded[-1][1]

    problem._crew.call = record
    problem.focus(problem.first_emphasis())
    problem.gradient(problem.project(np.zeros((len(antenna.elements), 2))))
    calls = [(Residents(team, answers), arguments) for arguments, answers in recorded]
    times = []
    for _ in range(201):
        start = time.thread_time()
        for residents, arguments in calls:
            residents.call(echo, arguments)
        times.append(time.thread_time() - start)
    return float(np.median(times)) / len(calls) / (team.size - 1)


if __name__ == "__main__":
    world = Team.world()
    part = {"cells": cells, "growth": growth, "messages": messages}[sys.argv[1]]
    if found := world.lead(lambda: part(world, *sys.argv[2:])):
        print(json.dumps(found))
