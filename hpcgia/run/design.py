"""What one stage hands to the next."""

from dataclasses import dataclass

from hpcgia.arrays import Real
from hpcgia.cluster.distribution import owned


@dataclass(frozen=True)
class Design:
    """Ideal `phases` in radians and `magnitudes`, (n, ports); or `sizes` (n, V) in mm of `names`."""

    phases: Real | None = owned(None)
    magnitudes: Real | None = owned(None)
    names: tuple[str, ...] = ()
    sizes: Real | None = owned(None)
