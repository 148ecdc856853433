"""Direct optimization: search on a cheap model, correct it by the full-wave solver, and repeat.

Each pass solves every cell at the proposed layout, which becomes the next anchor. Cells do not interact, so
a pass shows exactly where the cheap model erred, and each element has a trust radius of its own. An element
that would fall into a resonance that the cheap model missed stays where it was.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hpcgia.arrays import Complex, Index, Real
from hpcgia.cell.anchored import CorrectedModel, LocalModel
from hpcgia.cell.model import CellModel, Response
from hpcgia.goals.figures import Figures, worst_violation_db
from hpcgia.synthesis.fragility import evict, rates, sensitivity, sensitivity_limit
from hpcgia.synthesis.minimizer import unpaired
from hpcgia.synthesis.search import FIRST_STRIDE_DB, Search, SearchState, has_progressed


class _Habits(NamedTuple):
    """Radii count radians of the cell's reflection, and `rounds` are those of the search between passes."""

    first_radius: float
    max_radius: float
    rounds: int
    max_passes: int
    patience: int


_ON_CHEAP_MODEL = _Habits(first_radius=1.0, max_radius=3.0, rounds=10, max_passes=30, patience=5)
_ON_LOCAL_MODEL = _Habits(first_radius=0.3, max_radius=0.8, rounds=2, max_passes=240, patience=8)
_FIRST_ERROR = 0.05
_HARMLESS_ERROR = 0.006
_FADE_SHARE_OF_RANGE = 0.04
# A layout is good enough once no sample has used more than this share of its bound's inset. The rest is for
# the differences of another solver or a real board.
_GOOD_ENOUGH = 0.85


@dataclass(frozen=True)
class CorrectionState:
    """`matrices` (condition, N, 2, 2) and `derivatives` are the solver's at `anchor`, once there is a pass.

    `rung` counts up the solvers, `error` is the model error that the radii aim at, and `best` (with its
    matrices) is the best layout that the last solver has seen.
    """

    search: SearchState
    anchor: Real
    radius: Real
    best: Real
    matrices: Complex | None = None
    derivatives: Complex | None = None
    best_matrices: Complex | None = None
    error: float = _FIRST_ERROR
    sensitivity_limit: float = np.inf
    rung: int = 0
    passes: int = 0
    iteration: int = 0
    violation_db: float = np.inf
    figures: list[Figures] = field(default_factory=list)
    best_score: float = np.inf
    record_shortfall: float = np.inf
    idle_passes: int = 0
    done: bool = False

    @property
    def truths(self) -> list[Response]:
        assert self.matrices is not None and self.derivatives is not None
        return [Response(*pair) for pair in zip(self.matrices, self.derivatives, strict=True)]


class Correction:
    """`solvers` lists full-wave models, one per condition, from the quickest to the one that counts.

    `cheap` gives the models to search on; without it the search uses a local model of the last pass.
    `lower` and `upper` are (N, V).
    """

    def __init__(
        self,
        search: Search,
        solvers: Sequence[Sequence[CellModel]],
        cheap: Callable[[], Sequence[CellModel]] | None,
        lower: Real,
        upper: Real,
    ) -> None:
        self.search, self.problem, self.solvers, self.cheap = search, search.problem, solvers, cheap
        self.lower, self.upper = lower, upper
        self.habits = _ON_CHEAP_MODEL if cheap else _ON_LOCAL_MODEL
        self._installed: Real | None = None

    def start(self, search: SearchState, iteration: int = 0) -> CorrectionState:
        """Begin with a pass at the search's point, `iteration` iterations into the stage."""
        radius = np.full(len(search.values), self.habits.first_radius)
        ready = replace(search, done=True, stride_db=0.0)
        return CorrectionState(ready, search.values, radius, search.values, iteration=iteration)

    def step(self, state: CorrectionState) -> CorrectionState:
        if state.search.done:
            return self._pass(state)
        self._install(state)
        left = self.search.max_iterations - state.iteration
        limit = min(left, self.habits.rounds * self.search.minimizer.round_length)
        inner = replace(self.search, max_iterations=limit, patience=4, reweigh=self.cheap is not None)
        return replace(state, search=inner.step(state.search))

    def outcome(self, state: CorrectionState, given: Real) -> tuple[Real, Complex]:
        """The best layout and its matrices. One that misses the goal is held against the layout `given`."""
        assert state.best_matrices is not None
        if (state.best_score > 0 or self.search.maximize) and not np.array_equal(given, state.best):
            responses = self.problem.respond(given, self.solvers[-1], derivatives=False)
            matrices = np.array([response.matrix for response in responses])
            if (
                self.search.score(self.problem.survey(matrices, state.search.emphasis).rows)
                < state.best_score
            ):
                return given, matrices
        return state.best, state.best_matrices

    def _install(self, state: CorrectionState) -> None:
        """Give the problem the cheap models for this anchor, bounded by the trust radii."""
        if self._installed is state.anchor:
            return
        truths = state.truths
        models: list[CellModel] = [LocalModel(state.anchor, truth) for truth in truths]
        if self.cheap:
            reach = _FADE_SHARE_OF_RANGE * (self.upper.max(0) - self.lower.min(0)) + 1e-9
            models = [
                CorrectedModel(model, state.anchor, truth, aperture.theta_deg, aperture.phi_deg, reach)
                for model, truth, aperture in zip(self.cheap(), truths, self.problem.apertures, strict=True)
            ]
        room = state.radius[:, None] / self.problem.stiffness(truths)
        self.problem.use(
            models, np.maximum(self.lower, state.anchor - room), np.minimum(self.upper, state.anchor + room)
        )
        self._installed = state.anchor

    def _pass(self, state: CorrectionState) -> CorrectionState:
        # A long search offers its best point. A short one, or one that found no better, goes on from where it
        # is.
        found = self.cheap and not np.array_equal(state.search.best, state.anchor)
        proposal = state.search.best if found else state.search.values
        truths = self.problem.respond(proposal, self.solvers[state.rung])
        solved = replace(
            state,
            anchor=proposal.copy(),
            matrices=np.array([truth.matrix for truth in truths]),
            derivatives=np.array([truth.derivative for truth in truths]),
            passes=state.passes + 1,
            iteration=state.iteration + state.search.iteration,
        )
        return self._judge(self._calmed(solved) if state.matrices is None else self._compare(state, solved))

    def _calmed(self, state: CorrectionState) -> CorrectionState:
        """A first pass, with the cells that sit on sharp resonances moved off them."""
        assert state.matrices is not None and state.derivatives is not None
        conditions = list(zip(self.solvers[state.rung], self.problem.apertures, strict=True))

        def solve(values: Real, elements: Index) -> tuple[Complex, Complex]:
            with self.problem.clock.part("cells"):
                found = [
                    m.solve(values, a.theta_deg[elements], a.phi_deg[elements], True) for m, a in conditions
                ]
            return np.array([each.matrix for each in found]), np.array([each.derivative for each in found])

        def probe(values: Real, elements: Index) -> Real:
            return sensitivity(solve(values, elements)[1])

        cell_rates = rates(state.derivatives)
        limit = sensitivity_limit(cell_rates.max(1))
        if self.search.max_iterations:
            moved, values = evict(state.anchor, cell_rates, limit, self.lower, self.upper, probe)
            if len(moved):  # the pass made these arrays, so nothing else holds them yet
                state.anchor[moved] = values
                state.matrices[:, moved], state.derivatives[:, moved] = solve(values, moved)
        return replace(state, sensitivity_limit=limit, radius=self._first_radius(state))

    def _first_radius(self, state: CorrectionState) -> Real:
        """Where the cheap model is wrong at the anchor it is wrong nearby too, so other cells do the work."""
        if not self.cheap:
            return state.radius
        truths, own = state.truths, self.problem.respond(state.anchor, self.cheap())
        stiffness = self.problem.stiffness(truths)[:, :, None, None]
        doubt = _distance(np.array([each.matrix for each in own]), np.array([each.matrix for each in truths]))
        for truth, each in zip(truths, own, strict=True):
            doubt = np.maximum(doubt, 0.2 * (np.abs(truth.slopes - each.slopes) / stiffness).max((1, 2, 3)))
        # A model that errs alike everywhere, as a draft solver does, errs smoothly.
        harmless = max(_HARMLESS_ERROR, float(np.median(doubt)))
        return state.radius * harmless / np.maximum(doubt, harmless)

    def _compare(self, old: CorrectionState, new: CorrectionState) -> CorrectionState:
        """Keep what the move gained, and set the radii by how well the cheap model foresaw it."""
        assert old.matrices is not None and old.derivatives is not None
        assert new.matrices is not None and new.derivatives is not None
        self._install(old)
        foreseen = np.array(
            [response.matrix for response in self.problem.respond(new.anchor, derivatives=False)]
        )
        error, error_if_still = _distance(new.matrices, foreseen), _distance(old.matrices, foreseen)
        fragile = sensitivity(new.derivatives) > np.maximum(
            sensitivity(old.derivatives), old.sensitivity_limit
        )
        stay = (error_if_still < error) | fragile
        before, hoped, after = (
            self.problem.survey(matrices, old.search.emphasis, self.search.lift(old.search)).cost
            for matrices in (
                old.matrices,
                foreseen,
                np.where(stay[:, None, None], old.matrices, new.matrices),
            )
        )
        quality = (before - after) / (before - hoped) if hoped < before else 0.0
        typical = float(np.sqrt(np.mean(np.minimum(error, error_if_still) ** 2)))
        aim = (
            old.error * 1.3
            if quality > 0.8
            else old.error
            if quality > 0.5
            else min(old.error / 2, 2 * typical)
        )
        moved = (np.abs(new.anchor - old.anchor) * self.problem.stiffness(old.truths)).max(1)
        # A first-order model's error grows as the square of the move.
        fitting = np.where(moved > 0, moved * np.sqrt(aim / (error + 1e-12)), np.inf)
        fitting = np.where(fragile, np.minimum(fitting, moved / 3), fitting)
        if after > before:
            stay[:] = True
        return replace(
            new,
            anchor=np.where(stay[:, None], old.anchor, new.anchor),
            matrices=np.where(stay[:, None, None], old.matrices, new.matrices),
            derivatives=np.where(stay[:, None, None, None], old.derivatives, new.derivatives),
            radius=np.clip(fitting, 1e-4, np.minimum(2 * old.radius, self.habits.max_radius)),
            error=max(aim, 1e-5),
        )

    def _judge(self, state: CorrectionState) -> CorrectionState:
        """Survey the anchor on the full-wave matrices; then finish, climb a rung, or search again."""
        assert state.matrices is not None
        search, habits = state.search, self.habits
        survey = self.problem.survey(state.matrices, search.emphasis, self.search.lift(search))
        score, shortfall = self.search.score(survey.rows), self.search.shortfall(survey)
        violation = worst_violation_db(survey.rows)
        progress = has_progressed(score, state.best_score, shortfall, state.record_shortfall, 0.005)
        slow = shortfall > 0.88 * state.record_shortfall
        if score < state.best_score:
            state = replace(state, best=state.anchor, best_matrices=state.matrices, best_score=score)
        state = replace(
            state,
            violation_db=violation,
            figures=survey.rows,
            record_shortfall=min(shortfall, state.record_shortfall),
            idle_passes=0 if progress else state.idle_passes + 1,
        )
        pairs = zip(self.problem.bounds, survey.excess_db, strict=True)
        margin = all(b.peak or excess.max(initial=0) <= _GOOD_ENOUGH * b.inset_db for b, excess in pairs)
        reached = violation <= 0 and margin and not self.search.maximize
        last = state.rung == len(self.solvers) - 1
        budget = habits.max_passes if last else habits.max_passes * 3 // 4
        spent = state.passes >= budget or state.iteration >= self.search.max_iterations or not survey.rows
        if reached or spent or state.idle_passes >= (habits.patience if state.best_score > 0 else 2):
            if last:
                return replace(state, done=True)
            unseen = replace(search, values=state.anchor, iteration=0, violation_db=np.inf)
            again = self.start(unseen, state.iteration)
            return replace(
                again, radius=state.radius, error=state.error, rung=state.rung + 1, passes=state.passes
            )
        emphasis = self.search.emphasize(search.emphasis, survey, stagnant=slow and not self.cheap)
        lift = search.lift_db
        if self.search.maximize:  # the target runs a little ahead of the best so far
            ahead = FIRST_STRIDE_DB[self.search.maximize] / (10 if self.cheap else 3)
            lift = max(-state.best_score, 0) + ahead
        fresh = self.search.start(state.anchor, emphasis)
        return replace(
            state, search=replace(fresh, memory=unpaired(search.memory), lift_db=lift, stride_db=0.0)
        )


def _distance(a: Complex, b: Complex) -> Real:
    """(N,): the largest difference of any entry under any condition."""
    return np.abs(a - b).max((0, 2, 3))
