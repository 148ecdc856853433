"""Chunks and the journal, in one process."""

import numpy as np
import pytest

from hpcgia.cell import journal as journals
from hpcgia.cell.journal import Journal, stored_solves
from hpcgia.cluster.ranks import Ranks
from hpcgia.cluster.storage import load_tree, save_tree
from hpcgia.errors import Stopped
from tests.cluster.programs.scenes import Model, inputs, same, solver


def test_a_slow_solve_offers_checkpoints_often_and_continues_from_one(tmp_path, monkeypatch):
    monkeypatch.setattr(journals, "CHUNK_SECONDS", 0.05)
    journal, first, second = Journal(), Model(1e-3), Model(1e-3)

    def checkpoint():
        if first.rows > 100:
            save_tree(tmp_path / "journal.h5", journal.gathered(Ranks()))
            raise Stopped

    journal.checkpoint = checkpoint
    with pytest.raises(Stopped):
        solver(first, journal=journal).solve(*inputs(300), True)
    stored = load_tree(tmp_path / "journal.h5")
    assert stored_solves(stored) == first.rows <= 150
    again = solver(second, journal=Journal(stored))
    assert same(again.solve(*inputs(300), True), Model().solve(*inputs(300), True))
    assert first.rows + second.rows == 300


def test_only_identical_rows_are_recalled_and_callers_cannot_spoil_them():
    model, (values, theta, phi) = Model(), inputs(60)
    shared = solver(model)
    for _ in range(3):
        response = shared.solve(values, theta, phi)
        assert same(response, Model().solve(values, theta, phi))
        response.matrix[:] = 0
    assert model.rows == 60
    shared.solve(values, theta, phi, True)
    assert model.rows == 120
    phi[:7] = np.nextafter(phi[:7], 2)
    assert same(
        shared.solve(values[::-1], theta[::-1], phi[::-1]),
        Model().solve(values[::-1], theta[::-1], phi[::-1]),
    )
    assert model.rows == 127


def test_a_checkpoint_carries_only_the_unfinished_step_and_the_oldest_rows_are_forgotten(monkeypatch):
    monkeypatch.setattr(journals, "_MOST_ROWS", 25)
    journal, model = Journal(), Model()
    for count in (10, 11, 12):
        journal.finish_step()
        solver(model, journal=journal).solve(*inputs(count))
    assert stored_solves(journal.gathered(Ranks())) == 12
    for count in (12, 11, 10):
        solver(model, journal=journal).solve(*inputs(count))
    assert model.rows == 33 + 8


def test_a_step_of_more_rows_than_are_remembered_gains_from_every_resumption(monkeypatch):
    monkeypatch.setattr(journals, "_MOST_ROWS", 25)
    model, stored, counts = Model(), None, (20, 21, 22, 23)
    for reached in range(1, len(counts) + 1):
        journal = Journal(stored)
        for count in counts[:reached]:
            solver(model, journal=journal).solve(*inputs(count))
        stored = journal.gathered(Ranks())
    assert model.rows == stored_solves(stored) == sum(counts)
