"""Optimizing the geometry on the whole array: one search, and for `fine` a second that begins at its best."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from hpcgia.arrays import Complex, Real
from hpcgia.cluster.distribution import owned
from hpcgia.goals.figures import Figures
from hpcgia.goals.samples import Samples
from hpcgia.job.stages import StageTable
from hpcgia.run.antenna import Antenna
from hpcgia.run.cells import MomCells
from hpcgia.run.design import Design
from hpcgia.run.stage import Outcome, Status, choose_method, free_elements
from hpcgia.run.stage_regions import for_stage
from hpcgia.run.whole_arrays import build_whole_array
from hpcgia.synthesis.lbfgs import Lbfgs
from hpcgia.synthesis.problem import Problem
from hpcgia.synthesis.search import Search, SearchState
from hpcgia.synthesis.steps import Resources
from hpcgia.synthesis.whole_array_operator import SampledCurrents, WholeArrayOperator
from hpcgia.whole_array.krylov import NotConverged
from hpcgia.whole_array.levels import LEVELS

log = logging.getLogger("hpcgia")

# An iteration costs a hundred times a periodic one, so no pair is dropped early, and rounds are short.
_MINIMIZER = Lbfgs(depth=40, round_length=5)
# Of an assessment. A search gains from whatever error its currents keep, and at 1e-3 that can be a decibel.
_RESIDUAL = LEVELS["fine"].residual
_DEFAULT_ITERATIONS = 500  # a backstop, as for the other stages


@dataclass(frozen=True)
class CoupledState:
    """`currents` (condition, n, U, 2) are those of the search's values, on the basis numbered `basis`.

    `figures` are those of its best point.
    """

    search: SearchState
    currents: Complex | None = owned(None, axis=1)
    basis: int = 0
    figures: list[Figures] = field(default_factory=list)


class WholeArrayStage:
    state_type = CoupledState

    def __init__(self, antenna: Antenna, table: StageTable, design: Design, resources: Resources) -> None:
        assert isinstance(antenna.cells, MomCells) and design.sizes is not None
        self.antenna, self.cells, self.table, self.eased = antenna, antenna.cells, table, design.eased
        self.free, self.method = self.cells.free(table), choose_method(table, 2, resources, "lbfgs")
        self.names = tuple(name for name in self.cells.variables if name in self.free or name in design.names)
        self.bounds = self.cells.bounds(self.names)
        self.first = np.clip(self.cells.expand(design.names, design.sizes, self.names), *self.bounds)
        self.accuracies = ["standard", "fine"] if self.cells.accuracy == "fine" else [self.cells.accuracy]
        self._search: tuple[int, Search] | None = None

    def start(self) -> CoupledState:
        return CoupledState(self._begun(0, self.first))

    def step(self, state: CoupledState) -> CoupledState:
        if state.search.done:
            search = self._begun(state.basis + 1, state.search.best)
            return CoupledState(replace(search, iteration=state.search.iteration), basis=state.basis + 1)
        try:
            return self._advanced(state)
        except NotConverged as error:
            log.warning("The stage ends at its best layout so far, as a solve did not converge: %s", error)
            return replace(state, search=replace(state.search, done=True), basis=len(self.accuracies) - 1)

    def status(self, state: CoupledState) -> Status:
        now, activity = state.search, f"{self.accuracies[state.basis]} basis"
        done = now.done and state.basis == len(self.accuracies) - 1
        return Status(done, activity, now.iteration, now.cost, now.violation_db, now.figures)

    def finish(self, state: CoupledState) -> Outcome:
        design = Design(names=self.names, sizes=state.search.best, eased=self.eased)
        return Outcome(design, {}, "whole_array", self.method.notes(), state.figures)

    def search_on(self, basis: int) -> Search:
        """Making one sets up a matrix for each frequency, feed and offset, which are all held at once."""
        if self._search is None or self._search[0] != basis:
            self._search, table = None, self.table
            problem = Problem(self._operator(self.accuracies[basis]), self.method.rule)
            movable = free_elements(problem, table.element_fraction) & np.isin(self.names, self.free)
            problem.lower, problem.upper = (np.where(movable, bound, self.first) for bound in self.bounds)
            limit = _DEFAULT_ITERATIONS if table.max_iterations is None else table.max_iterations
            self._search = basis, Search(problem, _MINIMIZER, limit, table.maximize)
        return self._search[1]

    def _begun(self, basis: int, values: Real) -> SearchState:
        """On all the fine samples, which cost little beside the solves."""
        search = self.search_on(basis)
        return search.start(values, np.ones_like(search.problem.first_weights()))

    def _advanced(self, state: CoupledState) -> CoupledState:
        search, old, currents = self.search_on(state.basis), state.search, state.currents
        operator: WholeArrayOperator = search.problem.operator
        if currents is None or old.assessment_due:
            currents = operator.solve(old.values, _RESIDUAL, currents)
        operator.settle(old.values, currents)
        search.problem.forget()
        new = search.step(old)
        if not old.assessment_due:
            return replace(state, search=new, currents=search.problem.project(new.values).radiation.currents)
        if new.tightening_db == old.tightening_db and np.array_equal(new.weights, old.weights):
            new = replace(new, memory=old.memory)  # the cost is the same, so the last step still makes a pair
        is_best = new.best_score < old.best_score or (new.done and new.best is old.values)
        figures = new.figures if is_best else state.figures
        return replace(state, search=new, currents=operator.currents(new.values), figures=figures)

    def _operator(self, accuracy: str) -> WholeArrayOperator:
        antenna, regions = self.antenna, for_stage(self.antenna.regions, self.table, eased=self.eased)
        conditions = antenna.job.conditions(self.table.offsets)
        arrays, apertures, bare = [], [antenna.aperture(*each) for each in conditions], []
        for case, aperture in zip(conditions, apertures, strict=True):
            with antenna.clock.part("whole_array"):
                cell = self.cells.cell(self.names, case.offset)
                arrays.append(build_whole_array(antenna, cell, aperture, LEVELS[accuracy]))
                bare.append(arrays[-1].sources())

        def sampled_currents(number: int, samples: Samples) -> SampledCurrents:
            sources = bare[number]
            assert sources is not None
            return SampledCurrents(number, samples, sources, self.method.rule != "exact")

        sampled = antenna.sampled_fields(apertures, regions, sampled_currents)
        return WholeArrayOperator(arrays, apertures, sampled, self.bounds)
