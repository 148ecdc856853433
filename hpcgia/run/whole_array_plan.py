"""Whether a job's layout is solved as a whole array, and the memory that this takes."""

from typing import NamedTuple

from hpcgia.cluster.memory import available_bytes
from hpcgia.errors import InputError
from hpcgia.job.schema import Job
from hpcgia.run.building import build_elements
from hpcgia.run.cell_types import cell_type_of
from hpcgia.run.cells import free_variables

# Cells times frequencies and offsets up to which "auto" makes the check: about a minute on two cores.
AUTO_CELLS = 10_000
_IN_USE_BYTES = 100e6  # on each rank, for the solver's code and its tables


class WholeArrayPlan(NamedTuple):
    """`reason` says why there is no solve. Each rank needs `rank_bytes`, and the root `root_bytes` more."""

    reason: str | None
    unknowns: int = 0
    rank_bytes: float = 0.0
    root_bytes: float = 0.0


def plan_whole_array(
    job: Job,
    ranks: int = 1,
    on_node: int = 1,
    asked: bool = False,
    has_layout: bool | None = None,
    node_bytes: float | None = None,
) -> WholeArrayPlan:
    """For `ranks`, of which `on_node` share the root's node. Raises if what is `asked` cannot be done.

    The job may ask too: see `is_demanded`. By default the layout is the stages', and the node is this one.
    """
    designs = designs_on_whole_array(job) and not asked
    key = "--whole-array" if asked else f"stage[{len(job.stages)}]" if designs else "whole_array_check"
    asked = asked or is_demanded(job)
    if reason := obstacle(job, job.stages[-1].type != "phase_only" if has_layout is None else has_layout):
        if asked:
            raise InputError(f"{job.name}: {key}: the whole array cannot be solved, as {reason}")
        return WholeArrayPlan(reason)
    if not (asked or job.whole_array_check):
        return WholeArrayPlan("whole_array_check is false")
    plan = _sized(job, ranks, designs)
    cells = len(build_elements(job)) * len(job.verified_conditions())
    if cells > AUTO_CELLS and not asked:
        counted = "frequency" + ", feed" * (len(job.feeds) > 1)
        return plan._replace(
            reason=f"its {cells:,} cells, counting each {counted} and offset, are more than the "
            f"{AUTO_CELLS:,} that are checked unasked; set whole_array_check = true"
        )
    needed, room = on_node * plan.rank_bytes + plan.root_bytes, node_bytes or available_bytes()
    if needed <= room:
        return plan
    short = (
        f"it needs about {needed / 2**30:.1f} GiB on the root's node, which has only {room / 2**30:.1f} GiB"
    )
    if asked:
        raise InputError(f"{job.name}: {key}: {short}. Ask for more memory, or use more ranks on more nodes.")
    return plan._replace(reason=short)


def designs_on_whole_array(job: Job) -> bool:
    return job.stages[-1].type == "whole_array"


def is_demanded(job: Job) -> bool:
    """Whether the job itself asks for the solve, which is then made at any size."""
    return job.whole_array_check is True or designs_on_whole_array(job)


def obstacle(job: Job, has_layout: bool) -> str | None:
    """Why no machine could solve it."""
    if not (job.cell and has_layout):
        return "its elements are ideal"
    if job.cell.type == "sweep":
        return "its cell is another solver's sweep"
    if job.array.focal_length_mm:
        return "its surface is curved, and the solver takes only flat panels"
    if any(region.discs for region in job.regions):
        return "it has near-field regions, and only the far field is computed"
    return None


def _sized(job: Job, ranks: int, designs: bool) -> WholeArrayPlan:
    """A design holds the matrices of all its frequencies and offsets at once, and a check one at a time."""
    from hpcgia.cluster.ranks import Ranks
    from hpcgia.run.whole_arrays import basis_of
    from hpcgia.whole_array.levels import LEVELS
    from hpcgia.whole_array.sizing import solve_bytes

    assert job.cell
    cell_type, elements = cell_type_of(job), build_elements(job)
    free = {name for stage in job.stages for name in free_variables(stage, cell_type)}
    cell = cell_type.cell(tuple(name for name in cell_type.full.names if name in free))
    basis = basis_of(cell, max(job.frequency_ghz), LEVELS[job.cell.accuracy], Ranks())
    held = max(len(job.conditions(s.offsets)) * (s.type == "whole_array") for s in job.stages)
    parts = [solve_bytes(basis, part, ranks, designs * held) for _, part in elements.parts]
    each, root = map(sum, zip(*parts, strict=True))
    unknowns = len(elements) * sum(conductor.unknowns for conductor in basis.conductors)
    return WholeArrayPlan(None, unknowns, each + _IN_USE_BYTES, root)
