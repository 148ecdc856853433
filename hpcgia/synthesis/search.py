"""The search for variables that meet the mask on one cell model. Every optimizing stage is a series of these.

A minimizer works on sparse samples in rounds. After each round the fine samples are assessed: those that miss
join the working set, and where the cost has stopped falling, weight moves to the samples that miss most.
That last rule (Lawson's) turns least squares into the least worst violation. Every step maps one state to the
next without side effects, so a checkpoint of the state resumes exactly.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from hpcgia.arrays import Real
from hpcgia.cluster.distribution import on_root, owned
from hpcgia.goals.figures import Figures, worst_violation_db
from hpcgia.goals.region import GAIN_FLOORS, MAXIMIZED
from hpcgia.synthesis.branches import change_branches
from hpcgia.synthesis.minimizer import Memory, Minimizer, unpaired
from hpcgia.synthesis.problem import Assessment, Levels, Problem, Tightening
from hpcgia.synthesis.weighting import updated_weights

# How far `maximize` first raises its target: about what a design that just meets its mask can still gain.
FIRST_RAISE_DB = {"gain": 0.3, "best_gain": 0.3, "xpd": 3.0, "xpi": 3.0}
# A round that leaves more than this share of the cost has stagnated, and the samples are weighed anew.
STAGNANT = 0.88


def has_progressed(
    score: float, record_score: float, shortfall: float, record_shortfall: float, least_db: float
) -> bool:
    """Whether an assessment beats the records by enough to be worth more patience.

    A search that gains under a tenth of its shortfall, and under 2 % of its score, is only creeping.
    """
    return shortfall < 0.9 * record_shortfall or score < record_score - max(least_db, 0.02 * abs(score))


@dataclass(frozen=True)
class SearchState:
    """`values` (n, V) is where the search stands, and `best` the best point that it has assessed."""

    values: Real = owned()
    best: Real = owned()
    weights: Real = on_root(lambda: np.empty(0, np.float32))
    memory: Memory = on_root(dict)
    levels: Levels = on_root(list)
    iteration: int = 0
    in_round: int = 0
    assessment_due: bool = True
    cost: float = np.inf
    round_cost: float = np.inf
    violation_db: float = np.inf
    figures: list[Figures] = field(default_factory=list)
    best_score: float = np.inf
    record_score: float = np.inf
    record_shortfall: float = np.inf
    idle_rounds: int = 0
    rounds_to_branch_change: int = 1
    branch_change_interval: int = 2
    tightening_db: float = 0.0
    raise_db: float = 0.0
    done: bool = False


@dataclass(frozen=True)
class Search:
    """It ends when every sample is satisfied, or after `patience` rounds without progress.

    `headroom_db` asks for more gain than required, for a loss that this cell model does not know of.
    With a `branch_condition`, elements may change branch, keeping their phases under that condition.
    A `trial` has no assessments, so that several starts are judged on the same samples and weights.
    """

    problem: Problem
    minimizer: Minimizer
    max_iterations: int
    maximize: str | None = None
    headroom_db: float = 0.0
    patience: int = 8
    reweigh: bool = True
    branch_condition: int | None = None
    trial: bool = False

    def start(self, values: Real, weights: Real | None = None) -> SearchState:
        return SearchState(
            values,
            values,
            self.problem.first_weights() if weights is None else weights,
            tightening_db=0.0 if self.maximize else self.headroom_db,
            raise_db=FIRST_RAISE_DB[self.maximize] if self.maximize else 0.0,
            done=not self.problem.has_bounds,
        )

    def step(self, state: SearchState) -> SearchState:
        if state.assessment_due and not self.trial:
            return self._assess(state)
        self.problem.select(state.weights, self.tightening(state))
        if self.branch_condition is not None and state.rounds_to_branch_change <= 0:
            return self._change_branches(state, self.branch_condition)
        return self._iterate(state)

    def run(self, state: SearchState) -> SearchState:
        """All the steps, for a search too brief to need a checkpoint."""
        while not state.done:
            state = self.step(state)
        return state

    def tightening(self, state: SearchState) -> Tightening:
        return MAXIMIZED[self.maximize] if self.maximize else GAIN_FLOORS, state.tightening_db

    def score(self, rows: list[Figures]) -> float:
        """Lower is better: the worst violation, or when maximizing, the margin so long as all else is met."""
        worst = worst_violation_db(rows)
        if self.maximize:
            return 10 * max(worst, 0) + worst_violation_db(rows, MAXIMIZED[self.maximize])
        gains = any(check["requirement"] in GAIN_FLOORS for row in rows for check in row["checks"])
        return max(worst, worst_violation_db(rows, GAIN_FLOORS) + self.headroom_db) if gains else worst

    def _iterate(self, state: SearchState) -> SearchState:
        point = self.problem.project(state.values, state.levels)
        reached, memory = self.minimizer.iterate(self.problem, point, state.memory)
        spent = state.iteration + 1 >= self.max_iterations
        round_over = spent or state.in_round + 1 >= self.minimizer.round_length
        return replace(
            state,
            values=reached.values,
            memory=memory,
            levels=reached.levels,
            iteration=state.iteration + 1,
            in_round=state.in_round + 1,
            cost=reached.cost,
            round_cost=state.round_cost if state.in_round else point.cost,
            assessment_due=round_over or reached.well_inside or reached is point,
            done=self.trial and (spent or reached.cost == 0),
        )

    def _change_branches(self, state: SearchState, condition: int) -> SearchState:
        """A change costs about a round, so the interval doubles while it gains under 4 %."""
        point = self.problem.project(state.values, state.levels)
        reached = change_branches(self.problem, point, condition)
        interval = 2 if reached.cost < 0.96 * point.cost else 2 * state.branch_change_interval
        return replace(
            state,
            values=reached.values,
            memory=unpaired(state.memory),
            cost=reached.cost,
            rounds_to_branch_change=interval,
            branch_change_interval=interval,
        )

    def _assess(self, state: SearchState) -> SearchState:
        whole = self.problem.operator.gathered(state.values)
        found = self.problem.assess_gathered(whole, state.weights, self.tightening(state))
        state, violation = self._with_records(state, found), worst_violation_db(found.rows)
        state = replace(state, violation_db=violation, figures=found.rows, assessment_due=False, in_round=0)
        satisfied = found.shortfall == 0 and violation <= 0
        # Margin beyond the requirements is welcome, but not worth a long wait.
        patience = self.patience if violation > 0 and not state.tightening_db else self.patience // 2
        if state.iteration >= self.max_iterations:
            return replace(state, done=True)
        if satisfied or state.idle_rounds >= patience:
            return self._next_target(state, satisfied)
        stagnant = self.reweigh and state.iteration > 0 and state.cost > STAGNANT * state.round_cost
        # A change of branches waits while the minimizer alone cuts the cost tenfold in a round.
        slow = state.iteration == 0 or state.cost > 0.1 * state.round_cost
        return replace(
            state,
            weights=updated_weights(self.problem, state.weights, found, stagnant),
            memory=unpaired(state.memory),
            rounds_to_branch_change=state.rounds_to_branch_change - slow,
        )

    def _with_records(self, state: SearchState, found: Assessment) -> SearchState:
        score = self.score(found.rows)
        if score < state.best_score:
            state = replace(state, best=state.values, best_score=score)
        if not has_progressed(score, state.record_score, found.shortfall, state.record_shortfall, 0.002):
            return replace(state, idle_rounds=state.idle_rounds + 1)
        return replace(
            state,
            record_score=min(score, state.record_score),
            record_shortfall=min(found.shortfall, state.record_shortfall),
            idle_rounds=0,
        )

    def _next_target(self, state: SearchState, reached: bool) -> SearchState:
        """When maximizing, raise the target after a success, and by less after a failure.

        The raise grows until the first failure, which brackets the best, and ends at a tenth of the first.
        """
        if not self.maximize or not state.raise_db:
            return replace(state, done=True, best=state.values if reached else state.best)
        first = FIRST_RAISE_DB[self.maximize]
        raise_db = state.raise_db * (0.4 if not reached else 1.5 if state.raise_db >= first else 1)
        margin = max(-state.best_score, 0)
        if raise_db < first / 10 or (not reached and not state.tightening_db):
            return replace(state, done=True, tightening_db=margin, raise_db=0.0)
        return replace(
            state,
            values=state.best,
            memory={},
            weights=np.sqrt(state.weights),
            tightening_db=margin + raise_db,
            raise_db=raise_db,
            record_score=np.inf,
            record_shortfall=np.inf,
            idle_rounds=0,
        )
