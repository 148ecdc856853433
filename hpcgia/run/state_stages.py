"""The layout and direct stages of cells with discrete states: rounding, and a search among the states."""

from dataclasses import dataclass, replace

import numpy as np

from hpcgia.arrays import Index, Mask, Real
from hpcgia.cluster.distribution import owned
from hpcgia.job.stages import StageTable
from hpcgia.run.antenna import Antenna
from hpcgia.run.design import Design
from hpcgia.run.stage import Outcome, SearchStage, Status, free_elements
from hpcgia.run.stage_aims import as_aimed
from hpcgia.run.stage_regions import for_stage
from hpcgia.run.starting import candidate_phases, with_phases
from hpcgia.synthesis.lbfgs import Lbfgs
from hpcgia.synthesis.search import Search, SearchState
from hpcgia.synthesis.states import Between, Exchange
from hpcgia.synthesis.steps import Resources

_CONSTANTS = 48  # over the step between ideal states, or over a turn
_RELAXED_SEARCHES, _LEFT_FREE = 14, 0.7  # each leaves that share of its controls to the next: 1 % to the last
# Of the first relaxed search; of the later ones, which start near their end; and the stage's backstop.
_FIRST_ITERATIONS, _LATER_ITERATIONS, _DEFAULT_ITERATIONS = 600, 90, 20_000


class _OnStates:
    """A problem under the stage's conditions, and a `StateCell` for each."""

    def __init__(self, antenna: Antenna, table: StageTable, design: Design) -> None:
        assert antenna.states is not None
        self.antenna, self.states, self.design, self.table = antenna, antenna.states, design, table
        apertures = [antenna.aperture(*case) for case in antenna.job.conditions(table.offsets)]
        self.problem = antenna.problem(apertures, for_stage(antenna.regions, table, eased=design.eased))
        with antenna.clock.part("cells"):
            self.cells = [self.states.cell(each, antenna.ranks.owned, design) for each in apertures]
        count = len(self.states.values)
        steps = range(1, count) if self.states.cells else sorted({1, count - 1})
        self.exchange = Search(self.problem, Exchange(self.cells, steps), 0, table.maximize)

    def on_lit_ports(self, phases: Real) -> Real:
        """(n, 2), with NaN for a port that no polarization lights."""
        lit, found = self.states.lit, np.full((len(phases), 2), np.nan)
        found[:, lit] = phases[:, lit]
        return found

    def outcome(self, states: Index, notes: dict[str, object], wanted: Real | None = None) -> Outcome:
        design = replace(self.states.design(states, self.design), wanted=wanted)
        model = self.states.cells.verified_by if self.states.cells else "ideal"
        notes = {"states": len(self.states.values), **notes}
        return Outcome(design, dict(enumerate(self.antenna.matrices(design))), model, notes)


@dataclass(frozen=True)
class RoundingState:
    """Of the constants `tried` so far, the best, and its score."""

    tried: int = 0
    constant: float = 0.0
    score: float = np.inf


class RoundingStage(_OnStates):
    """A constant added to all phases changes only how they round. The best is all a pencil beam needs."""

    state_type = RoundingState

    def __init__(self, antenna: Antenna, table: StageTable, design: Design, resources: Resources) -> None:
        judge = next((s for s in antenna.job.stages if s.type == "direct"), StageTable(type="direct"))
        super().__init__(antenna, as_aimed(antenna, judge, design), design)
        self.phases = candidate_phases(antenna)[0] if design.phases is None else design.phases
        self.span = 2 * np.pi if self.states.cells else self.states.values[1, 0]

    def start(self) -> RoundingState:
        return RoundingState()

    def step(self, state: RoundingState) -> RoundingState:
        constant = float(self.span * state.tried / _CONSTANTS)
        rounded = self._rounded(constant)
        found = self.problem.assess(
            [cell.terms(rounded).sum(1) for cell in self.cells], self.problem.first_weights()
        )
        score = self.exchange.score(found.rows)
        best = RoundingState(0, constant, score) if score < state.score else state
        return replace(best, tried=state.tried + 1)

    def status(self, state: RoundingState) -> Status:
        return Status(
            state.tried == _CONSTANTS or not self.problem.has_bounds, "rounding to states", state.tried
        )

    def finish(self, state: RoundingState) -> Outcome:
        return self.outcome(self._rounded(state.constant), {}, self.phases + state.constant)

    def _rounded(self, constant: float) -> Index:
        return self.cells[self.antenna.main].nearest_two(self.on_lit_ports(self.phases + constant))[:, :, 0]


@dataclass(frozen=True)
class ExchangeState:
    """Search number 0 exchanges states from those given. The next are relaxed, and the last exchanges again.

    A relaxed one moves the `free` controls (n, V). `leader` is the first search's best, with its score.
    """

    search: SearchState
    free: Mask = owned()
    leader: Real = owned()
    leader_score: float = np.inf
    number: int = 0
    earlier_iterations: int = 0


class ExchangeStage(_OnStates, SearchStage):
    state_type = ExchangeState

    def __init__(self, antenna: Antenna, table: StageTable, design: Design, resources: Resources) -> None:
        super().__init__(antenna, table, design)
        self.given = self.states.nearest(design)
        self.limit = _DEFAULT_ITERATIONS if table.max_iterations is None else table.max_iterations
        self.movable = np.broadcast_to(free_elements(self.problem, table.element_fraction), self.given.shape)
        wanted = with_phases(antenna, design).phases if design.wanted is None else design.wanted
        assert wanted is not None
        self.wanted = self.on_lit_ports(wanted)
        first, second = np.moveaxis(self.cells[antenna.main].nearest_two(self.wanted), 2, 0)
        self.pair = np.stack([self.given, np.where(first == self.given, second, first)], axis=2)
        self.between = [Between(cell, self.pair) for cell in self.cells]
        self._installed = -1

    def start(self) -> ExchangeState:
        values = self.given.astype(float)
        return ExchangeState(self.exchange.start(values), self.movable.copy(), values)

    def search_of(self, state: ExchangeState) -> Search:
        relaxed, values = 0 < state.number <= _RELAXED_SEARCHES, state.search.values
        if self._installed != state.number:
            free, most = (state.free, 1) if relaxed else (self.movable, len(self.states.values))
            bounds = np.where(free, 0, values), np.where(free, most, values)
            self.problem.use(self.between if relaxed else self.cells, *bounds)
            self._installed = state.number
        left = max(self.limit - state.earlier_iterations, 0)
        if not relaxed:
            return replace(self.exchange, max_iterations=left)
        own = _FIRST_ITERATIONS if state.number == 1 else _LATER_ITERATIONS
        return replace(self.exchange, minimizer=Lbfgs(), max_iterations=min(own, left // 4))

    def after_search(self, state: ExchangeState) -> ExchangeState:
        ended, number = state.search, state.number + 1
        state = replace(state, number=number, earlier_iterations=state.earlier_iterations + ended.iteration)
        if number == 1:
            search = self.exchange.start(self.between[self.antenna.main].towards(self.wanted) * self.movable)
            return replace(state, search=search, leader=ended.best, leader_score=ended.best_score)
        if number > _RELAXED_SEARCHES:
            states = np.where(ended.best > 0.5, self.pair[..., 1], self.pair[..., 0])
            return replace(state, search=self.exchange.start(states.astype(float), np.sqrt(ended.weights)))
        # The least decided controls stay free, and among them the dimmest, whose rounding will cost least.
        light = self.problem.illumination[self.antenna.ranks.owned, None]
        doubt = np.where(state.free, 0.5 - np.abs(ended.best - 0.5) + (1 - light) / 2, -1)
        free = doubt > self.antenna.ranks.reduce(_threshold, doubt)
        search = self.exchange.start(np.where(free, ended.best, np.rint(ended.best)), np.sqrt(ended.weights))
        if self.table.maximize:  # the margin that the relaxed search found is held, and not raised again
            search = replace(search, tightening_db=max(-ended.best_score, 0), raise_db=0.0)
        return replace(state, search=search, free=free)

    def status(self, state: ExchangeState) -> Status:
        now, iteration = state.search, state.earlier_iterations + state.search.iteration
        if 0 < state.number <= _RELAXED_SEARCHES:  # whose figures no states have
            return Status(False, "between the states", iteration, now.cost)
        enough = iteration >= self.limit or not self.problem.has_bounds
        enough |= now.best_score <= 0 and not self.table.maximize
        done = now.done and (state.number > 0 or enough)
        return Status(done, "exchanging states", iteration, now.cost, now.violation_db, now.figures)

    def finish(self, state: ExchangeState) -> Outcome:
        best = state.leader if state.leader_score <= state.search.best_score else state.search.best
        return self.outcome(best.astype(int), {"method": "exchange"})


def _threshold(doubt: Real) -> float:
    return float(np.quantile(doubt[doubt >= 0], 1 - _LEFT_FREE)) if (doubt >= 0).any() else 0.0
