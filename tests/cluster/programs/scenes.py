"""Small programs for several ranks: `scenes.py NAME [ARGUMENT]`. The root prints its findings as JSON."""

import json
import os
import signal
import sys
import time

import numpy as np
from threadpoolctl import threadpool_info

from hpcgia.cell.model import Response
from hpcgia.cluster.launch import exit_status, launched_rank
from hpcgia.cluster.residents import Residents
from hpcgia.cluster.signals import hold_signals
from hpcgia.cluster.spread import Journal, Spread
from hpcgia.cluster.team import Dismissed, Team
from hpcgia.errors import HpcgiaError, InputError, Stopped


class Model:
    """Sleeps `row_seconds` a row. With `sign`, a derivative's last entry is the rank that solved it."""

    def __init__(self, row_seconds=0.0, sign=False):
        self.row_seconds, self.sign, self.rows, self.pickled = row_seconds, sign, 0, 0

    def __getstate__(self):
        self.pickled += 1
        return self.__dict__

    def fingerprint(self):
        return "model"

    def solve(self, values, theta_deg, phi_deg, derivatives=False):
        if self.row_seconds:
            time.sleep(self.row_seconds * len(values))
        self.rows += len(values)
        matrix = (values[:, 0] + 1j * theta_deg * phi_deg)[:, None, None] * np.array([[1.0, 2], [3, 4]])
        derivative = matrix[:, None] * values[:, :, None, None]
        if self.sign:
            derivative[:, -1, -1, -1] = launched_rank()
        return Response(matrix, derivative if derivatives else None)


def inputs(count):
    table = np.random.default_rng(count).random((count, 4))
    return table[:, :2], table[:, 2], table[:, 3]


def same(one, other):
    return all(np.array_equal(a, b) for a, b in zip(one, other, strict=True))


def spread(team):
    found = {"size": team.size, "equal": []}
    for row_seconds, counts in ((1e-3, (0, 1, 2, 301)), (0, (5, 40_000, 40_000))):
        model = Model(row_seconds)
        shared = Spread(model, team)
        for count in counts:
            for derivatives in (False, True):
                given = (*inputs(count), derivatives)
                found["equal"].append(same(shared.solve(*given), Model().solve(*given)))
    found["times_pickled"] = model.pickled
    for name, model, count in (("slow", Model(1e-3, True), 300), ("quick", Model(0, True), 20)):
        shared = Spread(model, team)
        for _ in range(5):
            ranks = shared.solve(*inputs(count), True).derivative[:, -1, -1, -1].real
        found[name] = np.bincount(ranks.astype(int), minlength=team.size).tolist()
    # More models than the ranks keep, each used twice.
    models = [Spread(Model(1e-3), team) for _ in range(40)]
    found["equal"] += [same(m.solve(*inputs(3)), Model().solve(*inputs(3))) for m in 2 * models]
    found["map"] = team.map(abs, range(-50, 0))
    return found


class Uneven(Model):
    """Rank 1 takes three times as long."""

    def solve(self, values, *arguments):
        time.sleep(2 * self.row_seconds * len(values) * (launched_rank() == 1))
        return super().solve(values, *arguments)


def uneven(team):
    response = Spread(Uneven(1e-3, True), team).solve(*inputs(1500), True)
    ranks = response.derivative[:, -1, -1, -1].real.astype(int)
    return {
        "rows": np.bincount(ranks).tolist(),
        "equal": same(response[:1], Model().solve(*inputs(1500))[:1]),
    }


def _append(own, item):
    own.append(item)
    return [launched_rank(), *own]


def residents(team):
    """Five lists grow where they live, while more models come and go than the ranks keep."""
    lists, ticks = Residents(team, [[name] for name in "abcde"]), []
    lists.call(_append, [(number,) for number in range(5)])
    for model in [Spread(Model(1e-3), team) for _ in range(40)]:
        model.solve(*inputs(3))
    team.tick = lambda: ticks.append(1)
    return {"lists": lists.call(_append, [("z",)] * 5, slow=True), "ticks": len(ticks)}


def resume(team):
    journal, model = Journal(), Model(1e-3)

    def stop():
        raise Stopped

    team.tick = stop
    try:
        Spread(Model(0.03), team, journal).solve(*inputs(100), True)
    except Stopped:
        kept = journal.to_arrays()
    response = Spread(model, Team.alone(), Journal(kept)).solve(*inputs(100), True)
    return {"solved_again": model.rows, "equal": same(response, Model().solve(*inputs(100), True))}


class Awkward(Exception):
    def __init__(self, two, arguments):
        super().__init__("cannot be unpickled")


def _fail(how):
    if how == "input":
        raise InputError("the length is negative")
    if how == "awkward":
        raise Awkward(1, 2)
    return {"bug": lambda: 1 / 0, "result": lambda: lambda: 0, "fine": lambda: np.zeros(100_000)}[how]()


def fail(team, how):
    return team.map(_fail, ["input", "fine", "fine"] if how == "root" else ["fine", "fine", how])


def _pid(_):
    return os.getpid()


def wait(team):
    """Computes alone until asked to stop, after naming each rank's process."""
    print(json.dumps(team.map(_pid, range(team.size))), flush=True)
    while not team.stop_requested():
        time.sleep(0.02)
    raise Stopped("stopped")


def _cpu_seconds(_):
    return time.process_time()


def idle(team):
    before = team.map(_cpu_seconds, range(2))
    time.sleep(1)
    return team.map(_cpu_seconds, range(2))[1] - before[1]


def _blas_threads(_):
    return sorted({library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"})


def threads(team):
    found = {"inside": team.map(_blas_threads, range(team.size)), "patterns": _blas_threads(None)}
    with team.whole_mask():
        return {**found, "outside": _blas_threads(None)}


def main(name, *arguments):
    hold_signals()
    team = Team.world()
    if name == "again":  # a failure leaves the team usable
        try:
            team.lead(lambda: fail(team, "root"))
        except (InputError, Dismissed):
            name = "resume"
    if name == "desert":  # a rank ends outside `lead`
        if launched_rank() == int(arguments[0]):
            sys.exit(3)
        name, arguments = "resume", ()
    found = team.lead(lambda: globals()[name](team, *arguments))
    if team.is_root:
        print(json.dumps(found))
    else:
        assert found is None
    os.kill(os.getpid(), signal.SIGUSR1)  # a late one


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except HpcgiaError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(exit_status(error))
