"""Phase-only synthesis, on ideal phase shifters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcgia.arrays import Real
from hpcgia.cell.ideal import IdealShifters
from hpcgia.goals.figures import CIRCULAR
from hpcgia.goals.region import CROSSPOLAR
from hpcgia.job.stages import StageTable
from hpcgia.run.antenna import Antenna
from hpcgia.run.design import Design
from hpcgia.run.layout_stage import LayoutStage
from hpcgia.run.stage import Outcome, Status, choose_method, free_elements
from hpcgia.run.stage_regions import for_stage
from hpcgia.run.starting import candidate_phases
from hpcgia.synthesis.lbfgs import Lbfgs
from hpcgia.synthesis.problem import Problem
from hpcgia.synthesis.search import Search, SearchState
from hpcgia.synthesis.steps import Resources
from hpcgia.units import amplitude

HEADROOM_DB = 0.4  # gain to spare for the real cell's loss and for what the layout misses
_LARGE_ARRAY = 20_000  # elements past which trials are shorter, and are not laid out
_NEGLIGIBLE_COST = 2e-4  # as of three samples that are 0.1 dB out
_REAL_TRIAL_ITERATIONS = 30
# On a large array, a trial ends early if at this iteration its cost is so many times the leader's was.
_EARLY_ITERATION, _HOPELESS = 2, 3.0


@dataclass(frozen=True)
class Attempt:
    """A search from the phases `origin` (N, ports). `real_cost` is that of its layout, after its trial.

    `early_cost` is the search's at _EARLY_ITERATION.
    """

    search: SearchState
    origin: Real
    real_cost: float = 0.0
    early_cost: float | None = None

    def beats(self, other: "Attempt") -> bool:
        """Starts that do equally well on the copolar mask can differ tenfold in the real cell's
        crosspolar.
        """
        low, high = sorted([self.search.cost, other.search.cost])
        if high <= 1.2 * low + _NEGLIGIBLE_COST and self.real_cost != other.real_cost:
            return self.real_cost < other.real_cost
        return self.search.cost < other.search.cost


@dataclass(frozen=True)
class PhaseState:
    """Each start has a brief trial, and the `leader` among them then goes on. `trial` is None from there."""

    attempt: Attempt
    trial: int | None = None
    leader: Attempt | None = None


class PhaseStage:
    state_type = PhaseState

    def __init__(self, antenna: Antenna, table: StageTable, design: Design, resources: Resources) -> None:
        self.antenna, self.table, self.design = antenna, table, design
        job = antenna.job
        self.layout = next((stage for stage in job.stages if stage.type == "layout"), None)
        # Ideal shifters can do little about linear crosspolar, and a real cell's differs anyway. Circular
        # crosspolar is what keeps the X and Y phases in step.
        circular = any(name in CIRCULAR for name in job.polarizations)
        crosspolar = not self.layout or circular or table.maximize in ("xpd", "xpi")
        self.method = method = choose_method(table, antenna.ports, resources, "lbfgs")
        regions = for_stage(antenna.regions, table, crosspolar)
        self.problem = antenna.problem(antenna.apertures, regions, method.rule)
        self.search = Search(
            self.problem,
            method.minimizer,
            method.max_iterations,
            table.maximize,
            HEADROOM_DB if self.layout else 0.0,
            patience=40 if method.name == "classical" else 4 if self.layout else 12,
            reweigh=method.name != "classical",
        )
        self.large = len(antenna.elements) > _LARGE_ARRAY
        rounds = 0.5 if self.large else 2
        self.trial_length = min(int(rounds * method.minimizer.round_length), method.max_iterations)
        shape = len(antenna.elements), antenna.ports
        # With no dynamic range the magnitudes are equal, whatever an earlier stage or result had.
        inherited = design.magnitudes if table.dynamic_range_db else None
        self.magnitudes = np.ones(shape) if inherited is None else inherited
        self._installed: Real | None = None

    @cached_property
    def starts(self) -> list[Real]:
        return [self.design.phases] if self.design.phases is not None else candidate_phases(self.antenna)

    def start(self) -> PhaseState:
        if len(self.starts) > 1 and self.problem.channels and self.trial_length:
            return PhaseState(self._attempt(0), trial=0)
        return PhaseState(self._attempt(0))

    def step(self, state: PhaseState) -> PhaseState:
        attempt, search = state.attempt, state.attempt.search
        self._install(attempt.origin)
        if state.trial is None:
            return PhaseState(replace(attempt, search=self.search.step(search)))
        # Trials skip the surveys, so that all are judged on the same samples and weights.
        if search.iteration < self.trial_length and search.cost > 0 and not self._hopeless(state):
            search = self.search.iterate(search)
            early = search.cost if search.iteration == _EARLY_ITERATION else attempt.early_cost
            return replace(state, attempt=replace(attempt, search=search, early_cost=early))
        if state.leader is None or attempt.beats(state.leader):  # it may, on a real cost of zero
            attempt = replace(attempt, real_cost=self._cost_on_real_cells(search.values))
        leader = attempt if state.leader is None or attempt.beats(state.leader) else state.leader
        if state.trial + 1 < len(self.starts):
            return PhaseState(self._attempt(state.trial + 1), state.trial + 1, leader)
        return PhaseState(replace(leader, search=replace(leader.search, survey_due=True)))

    def status(self, state: PhaseState) -> Status:
        if state.trial is not None:
            return Status(False, f"trying start {state.trial + 1}")
        now = state.attempt.search
        return Status(now.done, "ideal shifters", now.iteration, now.cost, now.violation_db, now.figures)

    def finish(self, state: PhaseState) -> Outcome:
        ports, best = self.antenna.ports, state.attempt.search.best
        design = Design(best[:, :ports], best[:, ports:] if best.shape[1] > ports else self.magnitudes)
        return Outcome(design, dict(enumerate(self.antenna.matrices(design))), "ideal", self.method.notes())

    def _hopeless(self, state: PhaseState) -> bool:
        own, leading = state.attempt.early_cost, state.leader.early_cost if state.leader else None
        return self.large and own is not None and leading is not None and own > _HOPELESS * leading

    def _attempt(self, number: int) -> Attempt:
        return Attempt(self.search.start(self._variables(self.starts[number])), self.starts[number])

    def _variables(self, phases: Real) -> Real:
        if not self.table.dynamic_range_db:
            return phases
        return np.hstack([phases, np.clip(self.magnitudes, amplitude(-self.table.dynamic_range_db), 1)])

    def _install(self, origin: Real) -> None:
        """Give the problem the shifters, and the bounds about these phases."""
        if self._installed is origin:
            return
        table, model = self.table, IdealShifters(self.antenna.ports, self.magnitudes)
        change = np.radians(table.max_phase_change_deg or np.inf)
        lower, upper = origin - change, origin + change
        if table.dynamic_range_db:
            model = IdealShifters(self.antenna.ports)
            lower = np.hstack([lower, np.full(origin.shape, amplitude(-table.dynamic_range_db))])
            upper = np.hstack([upper, np.ones(origin.shape)])
        free, first = free_elements(self.problem, table.element_fraction), self._variables(origin)
        models = [model] * len(self.problem.apertures)
        self.problem.use(models, np.where(free, lower, first), np.where(free, upper, first))
        self._installed = origin

    @cached_property
    def _whole_problem(self) -> Problem:
        return self.antenna.problem([self.antenna.apertures[self.antenna.main]], self.antenna.regions)

    def _cost_on_real_cells(self, values: Real) -> float:
        """The cost under all requirements of their layout, briefly optimized; 0 where no help or too dear."""
        crosspolar = any(region.requirements.keys() & CROSSPOLAR for region in self.antenna.regions)
        if not (self.layout and crosspolar) or self.layout.model == "mom" or self.large:
            return 0.0
        layout, problem = (
            LayoutStage(self.antenna, self.layout, Design(values[:, :2]), Resources()),
            self._whole_problem,
        )
        problem.use([layout.cheap_model()], layout.lower, layout.upper)
        search = Search(problem, Lbfgs(), _REAL_TRIAL_ITERATIONS)
        state = search.start(layout.preview())
        for _ in range(min(_REAL_TRIAL_ITERATIONS, self.method.max_iterations)):
            state = search.iterate(state)
        return state.cost
