"""The search for variables that meet the mask on one cell model.

A minimizer works on sparse samples in rounds. After each round the fine samples are surveyed: those that miss
join the working set, and where the cost has stopped falling, weight moves to the samples that miss most.
That last rule (Lawson's) turns least squares into the least worst violation. Every step maps one state to the
next without side effects, so a checkpoint of the state resumes exactly.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from hpcgia.arrays import Real
from hpcgia.goals.bounds import Bound
from hpcgia.goals.figures import Figures, worst_violation_db
from hpcgia.goals.region import GAIN_FLOORS, MAXIMIZED
from hpcgia.synthesis.branches import BranchHopper
from hpcgia.synthesis.minimizer import Memory, Minimizer, unpaired
from hpcgia.synthesis.problem import Levels, Lift, Problem, Survey

# How far `maximize` first raises its target.
FIRST_STRIDE_DB = {"gain": 0.3, "xpd": 3.0, "xpi": 3.0}

# A sample is content when it has used no more than this share of its bound's inset.
CONTENT = 0.7
_MAX_EMPHASIS = 30.0
_RISE, _FALL = 0.55, 0.25  # the most that a weight's logarithm changes in a round; a quicker fall oscillates
_LEAST_SPAN_DB = 0.02
_MAX_NEW_SAMPLES = 1000
_FAR_OUT_DB = 2.0


def has_progressed(
    score: float, record_score: float, shortfall: float, record_shortfall: float, least_db: float
) -> bool:
    """Whether a survey beats the records by enough to be worth more patience."""
    return shortfall < 0.9 * record_shortfall or score < record_score - max(least_db, 0.02 * abs(score))


@dataclass(frozen=True)
class SearchState:
    """`values` (N, V) is where the search stands and `best` the best point that it has surveyed."""

    values: Real
    emphasis: Real
    best: Real
    memory: Memory = field(default_factory=dict)
    levels: Levels = field(default_factory=list)
    iteration: int = 0
    in_round: int = 0
    survey_due: bool = True
    cost: float = np.inf
    round_cost: float = np.inf
    violation_db: float = np.inf
    figures: list[Figures] = field(default_factory=list)
    best_score: float = np.inf
    record_score: float = np.inf
    record_shortfall: float = np.inf
    idle_rounds: int = 0
    rounds_to_hop: int = 1
    hop_interval: int = 2
    lift_db: float = 0.0
    stride_db: float = 0.0
    done: bool = False


@dataclass(frozen=True)
class Search:
    """`headroom_db` asks for more gain than required, for a loss that this cell model does not know of.

    The search ends when every sample is content, or after `patience` rounds without progress.
    """

    problem: Problem
    minimizer: Minimizer
    max_iterations: int
    maximize: str | None = None
    headroom_db: float = 0.0
    patience: int = 8
    reweigh: bool = True
    hopper: BranchHopper | None = None

    def start(self, values: Real, emphasis: Real | None = None) -> SearchState:
        return SearchState(
            values,
            self.problem.first_emphasis() if emphasis is None else emphasis,
            best=values,
            lift_db=0.0 if self.maximize else self.headroom_db,
            stride_db=FIRST_STRIDE_DB[self.maximize] if self.maximize else 0.0,
            done=not self.problem.channels,
        )

    def lift(self, state: SearchState) -> Lift:
        return MAXIMIZED[self.maximize] if self.maximize else GAIN_FLOORS, state.lift_db

    def step(self, state: SearchState) -> SearchState:
        if state.survey_due:
            return self._review(state)
        return (
            self._hop(state, self.hopper) if self.hopper and state.rounds_to_hop <= 0 else self.iterate(state)
        )

    def score(self, rows: list[Figures]) -> float:
        """Lower is better: the worst violation, or when maximizing, the margin so long as all else is met."""
        worst = worst_violation_db(rows)
        if self.maximize:
            return 10 * max(worst, 0) + worst_violation_db(rows, MAXIMIZED[self.maximize])
        gains = any(check["requirement"] in GAIN_FLOORS for row in rows for check in row["checks"])
        return max(worst, worst_violation_db(rows, GAIN_FLOORS) + self.headroom_db) if gains else worst

    def shortfall(self, survey: Survey) -> float:
        """The squared discontent of all fine samples, free of emphasis so that rounds compare."""
        return sum(
            float(np.square(bound.weight * np.maximum(excess - CONTENT * bound.inset_db, 0)).sum())
            for bound, excess in zip(self.problem.bounds, survey.excess_db, strict=True)
            if not bound.peak
        )

    def emphasize(self, emphasis: Real, survey: Survey, stagnant: bool) -> Real:
        """Take in the fine samples that miss by more than the working ones. If stagnant, weigh them anew."""
        emphasis = emphasis.copy()
        parts = zip(self.problem.bounds, self.problem.split(emphasis), survey.excess_db, strict=True)
        entries = [(b, weights, excess) for b, weights, excess in parts if not b.peak and len(excess)]
        if stagnant:
            _reweigh(entries)
        for bound, weights, excess in entries:
            used = weights > 0
            discontent = excess - CONTENT * bound.inset_db
            known = discontent[used].max(initial=0)
            if known > _FAR_OUT_DB:  # fine samples would only crowd round nulls that are still moving
                continue
            new = np.flatnonzero(~used & (discontent > 0.9 * known))
            new = new[np.argsort(-discontent[new], kind="stable")[:_MAX_NEW_SAMPLES]]
            pressed = weights[used & (excess > 0)]
            weights[new] = np.median(pressed) if len(pressed) else 1
        return emphasis

    def _hop(self, state: SearchState, hopper: BranchHopper) -> SearchState:
        self.problem.focus(state.emphasis, self.lift(state))
        point = self.problem.project(state.values, state.levels)
        reached = hopper.hop(self.problem, point)
        interval = 2 if reached.cost < 0.96 * point.cost else 2 * state.hop_interval
        return replace(
            state,
            values=reached.values,
            memory=unpaired(state.memory),
            cost=reached.cost,
            rounds_to_hop=interval,
            hop_interval=interval,
        )

    def iterate(self, state: SearchState) -> SearchState:
        """One iteration of the minimizer, whether or not a survey is due."""
        self.problem.focus(state.emphasis, self.lift(state))
        point = self.problem.project(state.values, state.levels)
        reached, memory = self.minimizer.iterate(self.problem, point, state.memory)
        content = all(
            excess.max(initial=0) * 8.686 <= CONTENT / 2 * term.bound.inset_db
            for misfit in reached.misfits
            for term, excess in zip(misfit.terms, misfit.excess, strict=True)
        )
        round_over = (
            state.in_round + 1 >= self.minimizer.round_length or state.iteration + 1 >= self.max_iterations
        )
        return replace(
            state,
            values=reached.values,
            memory=memory,
            levels=reached.levels,
            iteration=state.iteration + 1,
            in_round=state.in_round + 1,
            cost=reached.cost,
            round_cost=state.round_cost if state.in_round else point.cost,
            survey_due=round_over or content or reached is point,
        )

    def _review(self, state: SearchState) -> SearchState:
        survey = self.problem.survey_at(state.values, state.emphasis, self.lift(state))
        score, shortfall, violation = (
            self.score(survey.rows),
            self.shortfall(survey),
            worst_violation_db(survey.rows),
        )
        state = replace(state, violation_db=violation, figures=survey.rows, survey_due=False, in_round=0)
        if score < state.best_score:
            state = replace(state, best=state.values, best_score=score)
        progress = has_progressed(score, state.record_score, shortfall, state.record_shortfall, 0.002)
        if progress:
            state = replace(
                state,
                record_score=min(score, state.record_score),
                record_shortfall=min(shortfall, state.record_shortfall),
            )
        state = replace(state, idle_rounds=0 if progress else state.idle_rounds + 1)
        content = shortfall == 0 and violation <= 0
        # Margin beyond the requirements is welcome, but not worth a long wait.
        stalled = state.idle_rounds >= (
            self.patience if violation > 0 and not state.lift_db else self.patience // 2
        )
        if state.iteration >= self.max_iterations:
            return replace(state, done=True)
        if content or stalled:
            return self._next_target(state, content)
        stagnant = self.reweigh and state.iteration > 0 and state.cost > 0.88 * state.round_cost
        # A hop costs about a round, so it waits while the minimizer alone does well.
        slow = state.iteration > 0 and state.cost > 0.1 * state.round_cost
        return replace(
            state,
            emphasis=self.emphasize(state.emphasis, survey, stagnant),
            memory=unpaired(state.memory),
            rounds_to_hop=state.rounds_to_hop - (slow or state.iteration == 0),
        )

    def _next_target(self, state: SearchState, reached: bool) -> SearchState:
        """When maximizing, raise the target after a success and shorten the stride after a failure."""
        if not self.maximize or not state.stride_db:
            return replace(state, done=True, best=state.values if reached else state.best)
        first = FIRST_STRIDE_DB[self.maximize]
        stride = state.stride_db * (0.4 if not reached else 1.5 if state.stride_db >= first else 1)
        margin = max(-state.best_score, 0)
        if stride < first / 10 or (not reached and not state.lift_db):
            return replace(state, done=True, lift_db=margin, stride_db=0.0)
        return replace(
            state,
            values=state.best,
            memory={},
            emphasis=np.sqrt(state.emphasis),
            lift_db=margin + stride,
            stride_db=stride,
            record_score=np.inf,
            record_shortfall=np.inf,
            idle_rounds=0,
        )


def _reweigh(entries: list[tuple[Bound, Real, Real]]) -> None:
    """Change each bound's weights in place, given its samples' excess in dB.

    Samples that miss by more than the mean gain weight, and the others lose it. If weights only rose, those
    of a mask that is out of reach would all end at their ceiling, which is least squares again.
    """
    discontent = [excess - CONTENT * bound.inset_db for bound, _, excess in entries]
    pull = np.concatenate(
        [(b.weight * weights) ** 2 * np.maximum(excess, 0) for b, weights, excess in entries]
    )
    everywhere = np.concatenate(discontent)
    if everywhere.max() <= 0 or not pull.any():
        return
    mean = np.average(everywhere, weights=pull)
    span = max(everywhere.max() - mean, _LEAST_SPAN_DB)
    for (_, weights, _), own in zip(entries, discontent, strict=True):
        standing = np.clip((own - mean) / span, -1, 1)
        changed = weights * np.exp(standing * np.where(standing > 0, _RISE, _FALL))
        weights[:] = np.where(weights > 0, np.clip(changed, 1, _MAX_EMPHASIS), 0)
