"""The discrete states of a job's cells: those of phase shifters with `phase_bits`, or a sweep's rows."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hpcgia.antenna.aperture import Aperture
from hpcgia.antenna.polarization import lit_ports
from hpcgia.arrays import Index, Real
from hpcgia.cell.ideal import IdealShifters
from hpcgia.errors import InputError
from hpcgia.job.schema import Job
from hpcgia.run.cells import Cells
from hpcgia.run.design import Design
from hpcgia.synthesis.states import StateCell

_SAME_PHASE = np.radians(0.5)  # allows for phases that a layout file has in whole degrees


@dataclass(frozen=True)
class States:
    """`values` (K, V) are each state's sizes, or with no `cells` its phase in radians.

    An element has a state for each of its `controls`, which list the lit ports that they set. Ideal shifters
    for X and for Y are set apart unless a circular polarization ties them.
    """

    values: Real
    controls: list[list[int]]
    ports: int
    cells: Cells | None

    @classmethod
    def of(cls, job: Job, cells: Cells | None) -> "States | None":
        lit, ports = lit_ports(job.polarizations), 2 if job.feed else 1
        if cells and cells.states:
            return cls(np.array(list(product(*cells.states))), [lit], ports, cells)
        if bits := job.array.phase_bits:
            controls = [[0], [1]] if set(job.polarizations) == {"x", "y"} else [lit]
            return cls(2 * np.pi * np.arange(2**bits)[:, None] / 2**bits, controls, ports, None)
        return None

    @property
    def lit(self) -> list[int]:
        return [port for ports in self.controls for port in ports]

    def design(self, states: Index, like: Design) -> Design:
        """With its elements in these states, (n, controls)."""
        if self.cells:
            return Design(names=self.cells.variables, sizes=self.values[states[:, 0]], eased=like.eased)
        phases = np.broadcast_to(self.values[states, 0], (len(states), self.ports)).copy()
        return Design(phases, self._magnitudes(like, len(states)), eased=like.eased)

    def nearest(self, design: Design) -> Index:
        """(n, controls): the states of a design, or those nearest its sizes or phases."""
        if self.cells:
            assert design.sizes is not None
            sizes = self.cells.expand(design.names, design.sizes, self.cells.variables)
            return np.abs(sizes[:, None] - self.values).sum(2).argmin(1)[:, None]
        assert design.phases is not None
        return self.numbers(design.phases[:, [ports[0] for ports in self.controls]])

    def numbers(self, phases: Real) -> Index:
        """Of the ideal states nearest some phases."""
        return np.rint(phases / self.values[1, 0]).astype(int) % len(self.values)

    def snapped(self, design: Design) -> Design:
        """Exactly on the nearest states."""
        if self.cells:
            return design if design.sizes is None else self.design(self.nearest(design), design)
        assert design.phases is not None
        return replace(design, phases=self.values[self.numbers(design.phases), 0])

    def checked(self, design: Design, name: str) -> Design:
        """A design that is given as it is to be built. A sweep's cells have checked their own sizes."""
        if self.cells and design.sizes is None:
            raise InputError(
                f"{name}: has phases, but the cell has only states; give {', '.join(self.cells.variables)}"
            )
        snapped, lit = self.snapped(design), self.lit
        if not self.cells and design.phases is not None and snapped.phases is not None:
            errors = np.abs(np.angle(np.exp(1j * (design.phases - snapped.phases))))[:, lit]
            if (wrong := np.count_nonzero(errors.max(1) > _SAME_PHASE)) > 0:
                raise InputError(
                    f"{name}: {wrong:,} elements have a phase that phase_bits does not allow; give whole "
                    f"multiples of {np.degrees(self.values[1, 0]):g} degrees, or name it in [start]"
                )
        return snapped

    def cell(self, aperture: Aperture, rows: slice, like: Design) -> StateCell:
        """These elements of the aperture in any state."""
        theta_deg, phi_deg = aperture.theta_deg[rows], aperture.phi_deg[rows]
        count = len(theta_deg)
        masks = np.ones((1, 2, 2)) if len(self.controls) == 1 else np.eye(2)[:, None] * np.eye(2)[:, :, None]
        if self.cells:
            model = self.cells.solver(self.cells.variables, aperture.frequency_ghz)
            each_state = [
                model.solve(np.tile(each, (count, 1)), theta_deg, phi_deg).matrix for each in self.values
            ]
            return StateCell(np.array(each_state), np.ones(len(self.values)), masks)
        shifters = IdealShifters(self.ports, self._magnitudes(like, count))
        unturned = shifters.solve(np.zeros((count, self.ports)), theta_deg, phi_deg).matrix
        table = np.broadcast_to(unturned, (len(self.values), count, 2, 2))
        return StateCell(table, np.exp(1j * self.values[:, 0]), masks)

    def _magnitudes(self, like: Design, count: int) -> Real:
        return np.ones((count, self.ports)) if like.magnitudes is None else like.magnitudes
