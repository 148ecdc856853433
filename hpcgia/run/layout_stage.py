"""The layout stage: from ideal phases to the sizes of real cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np

from hpcgia.arrays import Real
from hpcgia.cell.model import CellModel, Response, part_of
from hpcgia.job.stages import StageTable
from hpcgia.run.antenna import Antenna
from hpcgia.run.design import Design
from hpcgia.run.stage import Outcome, Status
from hpcgia.run.starting import candidate_phases
from hpcgia.synthesis.layout import NEWTON_STEPS, polish, scan
from hpcgia.synthesis.steps import Resources

_SCAN_NODES = {"mom": 24}
_SURROGATE_NODES = 48
_BLOCK = 2048  # elements


@dataclass(frozen=True)
class LayoutState:
    """`taken` counts the steps: a scan for each variable, then Newton's method on each model in turn."""

    sizes: Real
    taken: int = 0


class LayoutStage:
    state_type = LayoutState

    def __init__(self, antenna: Antenna, table: StageTable, design: Design, resources: Resources) -> None:
        assert antenna.cells is not None
        self.antenna, self.cells, self.kind = antenna, antenna.cells, table.model or "table"
        self.names, self.aperture = self.cells.steering, antenna.apertures[antenna.main]
        self.phases = candidate_phases(antenna)[0] if design.phases is None else design.phases
        if len(self.names) == 1 and antenna.job.polarizations == ("y",):
            self.phases = self.phases[:, ::-1]
        self.lower, self.upper = self.cells.bounds(self.names)
        self.nodes = _SCAN_NODES.get(self.kind, _SURROGATE_NODES)
        self.newton_steps = NEWTON_STEPS if table.max_iterations is None else table.max_iterations
        # A direct stage corrects the cheap model's errors. Where none follows, the solver has the last word
        # here.
        self.final = antenna.job.stages[-1].type == "layout"

    def start(self) -> LayoutState:
        return LayoutState(np.tile((self.lower + self.upper) / 2, (len(self.phases), 1)))

    def step(self, state: LayoutState) -> LayoutState:
        last = state.taken > len(self.names)
        model = self.cells.solver(self.names, self.aperture.frequency_ghz) if last else self.cheap_model()
        elements = state.sizes, self.phases, self.aperture.theta_deg, self.aperture.phi_deg
        limits = state.taken, self.lower, self.upper, self.nodes, self.newton_steps
        with self.antenna.clock.part("cells"):
            if (quick := part_of(model, slice(None))) is None:
                return LayoutState(_match(model, *limits, elements), state.taken + 1)
            # An element's sizes depend on no other's, so each rank takes whole blocks through the step.
            ranks = self.antenna.team.working_size
            count = min(ranks * ceil(len(state.sizes) / (ranks * _BLOCK)), len(state.sizes))
            blocks = zip(*(np.array_split(each, count) for each in elements), strict=True)
            sizes = np.concatenate(self.antenna.team.map(partial(_match, quick, *limits), blocks))
        return LayoutState(sizes, state.taken + 1)

    def status(self, state: LayoutState) -> Status:
        return Status(state.taken > len(self.names) + self.final, "matching phases", state.taken)

    def finish(self, state: LayoutState) -> Outcome:
        design = Design(names=self.names, sizes=state.sizes)
        if self.final:
            matrices = self.antenna.matrices(design)
            return Outcome(
                Design(None, None, self.names, state.sizes, matrices),
                dict(enumerate(matrices)),
                self.cells.verified_by,
                {},
            )
        with self.antenna.clock.part("cells"):
            matrix = (
                self.cheap_model().solve(state.sizes, self.aperture.theta_deg, self.aperture.phi_deg).matrix
            )
        return Outcome(design, {self.antenna.main: matrix}, self.cells.cheap_name(self.kind), {})

    def preview(self) -> Real:
        """The sizes (N, V) that the stage would reach on its cheap model."""
        state = self.start()
        while state.taken <= len(self.names):
            state = self.step(state)
        return state.sizes

    def cheap_model(self) -> CellModel:
        with self.antenna.clock.part("cells"):
            return self.cells.cheap(self.kind, self.names, self.aperture)


def _match(
    model: CellModel, port: int, lower: Real, upper: Real, nodes: int, steps: int, elements: Sequence[Real]
) -> Real:
    """The sizes after a scan of one port's variable, or past the last port after Newton's method."""
    sizes, phases, theta_deg, phi_deg = elements

    def solve(values: Real, derivatives: bool) -> Response:
        return model.solve(values, theta_deg, phi_deg, derivatives)

    if port >= len(lower):
        return polish(solve, sizes, phases, lower, upper, (upper - lower) / nodes, steps)
    scanned = sizes.copy()
    scanned[:, port] = scan(solve, sizes, port, phases[:, port], np.linspace(lower[port], upper[port], nodes))
    return scanned
