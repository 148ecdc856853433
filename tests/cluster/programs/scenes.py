"""Small programs for several ranks: `scenes.py NAME [ARGUMENT]`. The root prints its findings as JSON."""

import json
import os
import signal
import sys
import time
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_info

from hpcgia.cell import journal as journals
from hpcgia.cell.journal import Journal, JournalledSolver, SplitSolver
from hpcgia.cell.model import Response
from hpcgia.cluster.distribution import gather_record, on_root, owned, scatter_record
from hpcgia.cluster.launch import Dismissed, exit_status, launched_rank
from hpcgia.cluster.ranks import Ranks
from hpcgia.cluster.signals import hold_signals, signalled
from hpcgia.cluster.threads import blas_threads, root_threads
from hpcgia.cluster.world import all_ranks
from hpcgia.errors import HpcgiaError, InputError, Stopped


class Model:
    """Sleeps `row_seconds` a row, and counts the rows."""

    def __init__(self, row_seconds=0.0):
        self.row_seconds, self.rows = row_seconds, 0

    def solve(self, values, theta_deg, phi_deg, derivatives=False):
        time.sleep(self.row_seconds * len(values))
        self.rows += len(values)
        matrix = (values[:, 0] + 1j * theta_deg * phi_deg)[:, None, None] * np.array([[1.0, 2], [3, 4]])
        return Response(matrix, matrix[:, None] * values[:, :, None, None] if derivatives else None)


def solver(model, ranks=None, journal=None):
    ranks = ranks or Ranks()
    return SplitSolver(JournalledSolver(model, "model", ranks, journal or Journal()), ranks)


def inputs(count):
    table = np.random.default_rng(count).random((count, 4))
    return table[:, :2], table[:, 2], table[:, 3]


def same(one, other):
    return all(np.array_equal(a, b) for a, b in zip(one, other, strict=True))


@dataclass(frozen=True)
class State:
    columns: np.ndarray = owned(axis=1)
    missing: None = owned(None)
    private: list = on_root(list)
    inner: "State | None" = None
    shared: int = 0


def collectives(world):
    """Each rank's findings, also with fewer items than ranks."""
    found = []
    for count in (0, 2, 301):
        ranks, whole = world.over(count), np.random.default_rng(count).random((3, count, 2)) * (1 + 2j)
        own = ranks.scatter(whole if ranks.is_root else None, axis=1)
        found += [np.array_equal(own, whole[:, ranks.owned]), np.array_equal(ranks.allgather(own, 1), whole)]
        found.append(np.array_equal(ranks.gather(own[0]), whole[0, : count * ranks.is_root]))
        found.append(ranks.reduce(np.sum, own[1]) == whole[1].copy().sum())
        state = State(whole, None, [1], State(whole[:1]), 7)
        part = scatter_record(ranks, state if ranks.is_root else None)
        found += [np.array_equal(part.inner.columns, own[:1]), part.shared == 7, part.missing is None]
        found.append(part.private == [1] * ranks.is_root)
        back = gather_record(ranks, part)
        found.append(not ranks.is_root or np.array_equal(back.columns, whole))
        for derivatives in (False, True):
            given, model = (*inputs(count), derivatives), Model()
            found.append(same(solver(model, world).solve(*given), Model().solve(*given)))
    found += [world.any(world.rank == world.size - 1), not world.any(False)]
    found.append(world.map(abs, range(-50, 0)) == list(range(50, 0, -1)))
    return {"right": world.collect(all(found)), "rows": world.collect(model.rows)}


def resume(ranks):
    """Stop after the first chunk, and finish on one rank."""
    journals.CHUNK_SECONDS = 0.05
    journal, first, second = Journal(), Model(0.03), Model()

    def stop():
        raise Stopped

    journal.checkpoint = stop
    try:
        with ranks.together():
            solver(first, ranks, journal).solve(*inputs(100), True)
    except Stopped:
        kept = journal.gathered(ranks)
    response = solver(second, journal=Journal(kept)).solve(*inputs(100), True)
    return {"solved_again": second.rows, "equal": same(response, Model().solve(*inputs(100), True))}


class Awkward(Exception):
    def __init__(self, two, arguments):
        super().__init__("cannot be unpickled")


def _fail(how):
    if how == "input":
        raise InputError("the length is negative")
    if how == "awkward":
        raise Awkward(1, 2)
    return 1 / 0


def fail(ranks, how):
    """The last rank fails, or the root, while another is stopping and a third is in a collective."""
    if ranks.rank == (0 if how == "root" else ranks.size - 1):
        _fail("input" if how == "root" else how)
    if ranks.rank == 1:
        raise Stopped("stopped")
    ranks.over(3).allgather(np.zeros(1))


def wait(ranks):
    """Meets the others until asked to stop, after naming each rank's process."""
    if pids := ranks.collect(os.getpid()):
        print(json.dumps(pids), flush=True)
    while not signalled():
        ranks.from_root(lambda: time.sleep(0.02))
    raise Stopped("stopped")


def idle(ranks):
    ranks.any(False)
    before = time.process_time()
    ranks.from_root(lambda: time.sleep(1))
    return ranks.collect(time.process_time() - before)[-1:]


def brief_waits(ranks):
    ranks.any(False)
    before = time.process_time()
    for _ in range(25):
        time.sleep(0.04 * ranks.is_root)
        ranks.any(False, spin=False)
    return ranks.collect(time.process_time() - before)[-1:]


def _blas_threads():
    return sorted({library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"})


def threads(ranks):
    found = {"usually": ranks.collect(_blas_threads())}
    with blas_threads(root_threads()):
        return {**found, "dense": _blas_threads()}


def nested(ranks):
    """As when a watcher, which only the root calls, uses the package."""

    def inner():
        with all_ranks() as alone:
            return alone.size

    return [ranks.size, ranks.from_root(inner)]


def main(name, *arguments):
    hold_signals()
    if name == "again":  # a failure leaves the ranks usable
        try:
            with all_ranks() as ranks:
                fail(ranks, "root")
        except (InputError, Dismissed):
            name = "resume"
    if name == "desert":  # a rank ends between two calls
        with all_ranks():
            pass
        if launched_rank() == int(arguments[0]):
            sys.exit(3)
        name, arguments = "resume", ()
    with all_ranks() as ranks:
        found = globals()[name](ranks, *arguments)
    if ranks.is_root:
        print(json.dumps(found))
    os.kill(os.getpid(), signal.SIGUSR1)  # a late one


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except HpcgiaError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(exit_status(error))
