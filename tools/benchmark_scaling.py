"""Where the time goes, what more ranks would do, and what they do to memory: parts of tools/benchmark.py."""

import os
import tempfile
from dataclasses import dataclass
from math import ceil
from pathlib import Path

import numpy as np
from common import OUT, ROOT, launched, publish, run_file, run_named

import hpcgia
from hpcgia.caches import cache_folder
from hpcgia.run.sizing import job_sizes, memory_needed

JOBS = ("base_station", "europe_dbs", "south_asia_dth", "south_asia_wideband", "south_asia_20_percent")
LARGE = ROOT / "jobs/very_large.toml"
PROJECTED_RANKS = (2, 8, 64, 1024)
PARTS = ("cells", "patterns", "normal_equations", "solve", "communication", "checkpoints", "other")


@dataclass
class Model:
    """A run's seconds on any number of ranks, from its summary and the root's time for a strip's messages."""

    result: hpcgia.Result
    message_seconds: float

    def __post_init__(self):
        self.seconds, self.sharing = self.result.summary["seconds"], self.result.summary["sharing"]
        self.strips = job_sizes(self.result.job).strips or 1
        self.shared = self.sharing["cell_seconds"] + self.sharing["strip_seconds"]
        self.alone = (
            self.sharing["root_seconds"] - self.seconds["checkpoints"] - self.seconds["communication"]
        )

    def root(self, ranks):
        others = ceil(self.strips / ceil(self.strips / ranks)) - 1
        messages = self.sharing["strip_calls"] * others * self.message_seconds
        return self.alone + max(messages, self.seconds["communication"])

    def total(self, ranks):
        strips = self.sharing["strip_seconds"] * ceil(self.strips / ranks) / self.strips
        working = self.root(ranks) + strips + self.sharing["cell_seconds"] / ranks
        return working / (1 - self.seconds["checkpoints"] / self.seconds["total"])

    def limit(self):
        return next(ranks for ranks in range(1, 10**6) if self.root(ranks) >= self.shared / ranks)


def without_its_table():
    """very_large's first run on a machine that has compiled the kernels."""
    with tempfile.TemporaryDirectory() as cache:
        (Path(cache) / "kernels").symlink_to(cache_folder("kernels"))
        return run_file(LARGE, OUT / "very_large_first", env=os.environ | {"HPCGIA_CACHE": cache})


def scaling():
    results = {name: run_named(name) for name in (*JOBS, LARGE.stem)}
    results[f"{LARGE.stem}, building its table"] = without_its_table()
    message_seconds = launched("messages", ranks=job_sizes(results[LARGE.stem].job).strips)
    split, projected = [], []
    for name, result in results.items():
        model = Model(result, message_seconds)
        split.append([name, *(f"{model.seconds[part]:.1f}" for part in (*PARTS, "total"))])
        times = [model.shared, model.alone, model.root(max(PROJECTED_RANKS)) - model.alone]
        totals = (f"{model.total(ranks):.0f}" for ranks in PROJECTED_RANKS)
        projected.append([name, *(f"{time:.1f}" for time in times), *totals, model.limit()])
    publish("speed", "split", ["Job", *(part.replace("_", " ") for part in PARTS), "total"], split)
    titles = ["Job", "Shared", "Root alone", "Messages", *(f"{ranks:,} ranks" for ranks in PROJECTED_RANKS)]
    publish("speed", "projection", [*titles, "Root is the limit from"], projected)
    print(f"One strip's messages take the root {1e3 * message_seconds:.2f} ms a call")


def memory():
    """More ranks than cores make a poor timing, but their memory and their layout are real."""
    first, rows = run_named(LARGE.stem), []
    for ranks in (first.summary["ranks"], 4, 16):
        result = first if not rows else run_file(LARGE, OUT / f"very_large_on_{ranks}", ranks)
        peaks = (result.summary[f"{who}_peak_memory_bytes"] for who in ("root", "worker"))
        pairs = zip(peaks, memory_needed(result.job, ranks), strict=True)
        change = max(np.abs(sizes - first.layout[name]).max() for name, sizes in result.layout.items())
        rows.append(
            [ranks, *(f"{peak / 2**20:,.0f} of {asked / 2**20:,.0f}" for peak, asked in pairs), f"{change:g}"]
        )
    publish(
        "speed", "memory", ["Ranks", "Root, MiB", "Largest other rank, MiB", "Layout differs by, mm"], rows
    )
