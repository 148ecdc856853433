"""Ideal phase shifters, as a cell model."""

from dataclasses import dataclass

import numpy as np

from hpcgia.arrays import Real
from hpcgia.cell.model import Response


@dataclass(frozen=True)
class IdealShifters:
    """A diagonal matrix whose first `ports` entries are set freely, at any angle and frequency.

    The variables are the ports' phases in radians and then their magnitudes. A phased array has one port.
    With `magnitudes` (N, ports) given, those are fixed and only the phases vary.
    """

    ports: int = 2
    magnitudes: Real | None = None

    def solve(self, values: Real, theta_deg: Real, phi_deg: Real, derivatives: bool = False) -> Response:
        turn = np.exp(1j * values[:, : self.ports])
        diagonal = turn * (values[:, self.ports :] if self.magnitudes is None else self.magnitudes)
        matrix = np.zeros((len(values), 2, 2), complex)
        derivative = np.zeros((*values.shape, 2, 2), complex) if derivatives else None
        for port in range(self.ports):
            matrix[:, port, port] = diagonal[:, port]
            if derivative is not None:
                derivative[:, port, port, port] = 1j * diagonal[:, port]
                if self.magnitudes is None:
                    derivative[:, self.ports + port, port, port] = turn[:, port]
        return Response(matrix, derivative)
