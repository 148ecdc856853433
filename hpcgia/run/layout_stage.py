"""The layout stage: from ideal phases to the sizes of real cells."""

from dataclasses import dataclass

import numpy as np

from hpcgia.arrays import Real
from hpcgia.cell.model import CellModel, Response
from hpcgia.cluster.distribution import owned
from hpcgia.job.stages import StageTable
from hpcgia.run.antenna import Antenna
from hpcgia.run.design import Design
from hpcgia.run.stage import Outcome, Status
from hpcgia.run.starting import candidate_phases
from hpcgia.synthesis.layout import NEWTON_STEPS, newton, scan
from hpcgia.synthesis.steps import Resources

# Sizes in a scan: close enough to unwrap the phase of a cell of two turns, and closer where they are cheap.
_MOM_NODES, _SURROGATE_NODES = 24, 48


@dataclass(frozen=True)
class LayoutState:
    """`taken` counts the steps: a scan for each variable, then Newton's method on each model in turn."""

    sizes: Real = owned()
    taken: int = 0


class LayoutStage:
    state_type = LayoutState

    def __init__(self, antenna: Antenna, table: StageTable, design: Design, resources: Resources) -> None:
        assert antenna.cells is not None
        self.antenna, self.cells, self.kind = antenna, antenna.cells, table.model or "table"
        self.names, self.aperture = self.cells.steering, antenna.apertures[antenna.main]
        self.clock, self.angles = antenna.ranks.clock, antenna.angles(self.aperture)
        self.phases = candidate_phases(antenna)[0] if design.phases is None else design.phases
        if len(self.names) == 1 and antenna.job.polarizations == ("y",):
            self.phases = self.phases[:, ::-1]
        self.lower, self.upper = self.cells.bounds(self.names)
        self.nodes = _MOM_NODES if self.kind == "mom" else _SURROGATE_NODES
        self.newton_steps = NEWTON_STEPS if table.max_iterations is None else table.max_iterations
        # A direct stage corrects the cheap model's errors. Where none follows, the solver does so here.
        self.final = antenna.job.stages[-1].type == "layout"

    def start(self) -> LayoutState:
        return LayoutState(np.tile((self.lower + self.upper) / 2, (len(self.phases), 1)))

    def step(self, state: LayoutState) -> LayoutState:
        port, sizes = state.taken, state.sizes.copy()
        last = port > len(self.names)
        model = self.cells.solver(self.names, self.aperture.frequency_ghz) if last else self.cheap_model()

        def solve(values: Real, derivatives: bool) -> Response:
            with self.clock.part("cells"):
                return model.solve(values, *self.angles, derivatives)

        with self.clock.part("cells"):
            if port < len(self.names):
                nodes = np.linspace(self.lower[port], self.upper[port], self.nodes)
                sizes[:, port] = scan(solve, sizes, port, self.phases[:, port], nodes)
            else:
                spacing = (self.upper - self.lower) / self.nodes
                sizes = newton(solve, sizes, self.phases, self.lower, self.upper, spacing, self.newton_steps)
        return LayoutState(sizes, state.taken + 1)

    def status(self, state: LayoutState) -> Status:
        return Status(state.taken > len(self.names) + self.final, "matching phases", state.taken)

    def finish(self, state: LayoutState) -> Outcome:
        design = Design(names=self.names, sizes=state.sizes)
        if self.final:
            return Outcome(design, dict(enumerate(self.antenna.matrices(design))), self.cells.verified_by, {})
        matrix = self.antenna.ranks.gather(self.cheap_model().solve(state.sizes, *self.angles).matrix)
        return Outcome(design, {self.antenna.main: matrix}, self.cells.cheap_name(self.kind), {})

    def preview(self) -> Real:
        """The sizes (n, V) that the stage would reach on its cheap model."""
        state = self.start()
        while state.taken <= len(self.names):
            state = self.step(state)
        return state.sizes

    def cheap_model(self) -> CellModel:
        with self.clock.part("cells"):
            return self.cells.cheap(self.kind, self.names, self.aperture)
