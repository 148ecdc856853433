"""Where the time goes, what more ranks would do, and what they do to memory: parts of tools/benchmark.py."""

import os
from dataclasses import dataclass
from math import ceil

import numpy as np
from common import OUT, ROOT, design_seconds, publish, run_file, run_named

import hpcgia
from hpcgia.run.sizing import memory_needed

JOBS = ("base_station", "europe_dbs", "south_asia_dth", "south_asia_wideband", "south_asia_20_percent")
LARGE = ROOT / "jobs/very_large.toml"
PROJECTED_RANKS = (2, 8, 64, 1024)
PARTS = ("cells", "patterns", "normal_equations", "solve", "communication", "checkpoints", "other")


@dataclass
class Model:
    """A run's seconds on any number of ranks, by Amdahl's law, from its summary."""

    result: hpcgia.Result

    def __post_init__(self):
        self.seconds, sharing = self.result.summary["seconds"], self.result.summary["sharing"]
        self.seconds = self.seconds | {"total": design_seconds(self.result.summary)}
        self.shared = sharing["cell_seconds"]
        self.alone = sharing["root_seconds"] - self.seconds["checkpoints"]

    def total(self, ranks):
        return (self.alone + self.shared / ranks) / (1 - self.seconds["checkpoints"] / self.seconds["total"])


def scaling():
    split, projected = [], []
    for name in (*JOBS, LARGE.stem):
        model = Model(run_named(name))
        split.append([name, *(f"{model.seconds[part]:.1f}" for part in (*PARTS, "total"))])
        totals = (f"{model.total(ranks):.0f}" for ranks in PROJECTED_RANKS)
        limit = ceil(model.shared / model.alone)
        projected.append([name, f"{model.shared:.1f}", f"{model.alone:.1f}", *totals, limit])
    publish("speed", "split", ["Job", *(part.replace("_", " ") for part in PARTS), "total"], split)
    titles = ["Job", "Shared", "Root alone", *(f"{ranks:,} ranks" for ranks in PROJECTED_RANKS)]
    publish("speed", "projection", [*titles, "Root is the limit from"], projected)


def memory():
    """MORE_RANKS lists other counts. More than the cores make a poor timing, but their memory is real."""
    first, rows = run_named(LARGE.stem), []
    for ranks in (first.summary["ranks"], *map(int, os.environ.get("MORE_RANKS", "").split())):
        result = first if not rows else run_file(LARGE, OUT / f"very_large_on_{ranks}", ranks)
        peaks = (result.summary[f"{who}_peak_memory_bytes"] for who in ("root", "worker"))
        pairs = zip(peaks, memory_needed(result.job, ranks), strict=True)
        change = max(np.abs(sizes - first.layout[name]).max() for name, sizes in result.layout.items())
        memories = (f"{peak / 2**20:,.0f} of {asked / 2**20:,.0f}" for peak, asked in pairs)
        rows.append([ranks, *memories, f"{change:g}" if rows else "(the reference)"])
    publish(
        "speed", "memory", ["Ranks", "Root, MiB", "Largest other rank, MiB", "Layout differs by, mm"], rows
    )
