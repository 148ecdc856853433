"""Memory and thread counts, from made-up /proc and /sys."""

import subprocess
import sys

import pytest

from hpcgia.cluster import threads
from hpcgia.cluster.memory import available_bytes

MIB = 2**20
MACHINE = {
    "proc/meminfo": "MemTotal: 9999999 kB\nMemAvailable: 1024000 kB",
    "proc/self/status": "VmRSS: 10240 kB",
}
V2 = {
    "proc/self/cgroup": "0::/job/step\n",
    "sys/fs/cgroup/job/step/memory.max": "max",
    "sys/fs/cgroup/job/memory.max": 500 * MIB,
    "sys/fs/cgroup/job/memory.current": 300 * MIB,
    "sys/fs/cgroup/job/memory.stat": f"anon 1\ninactive_file {150 * MIB}\nactive_file {50 * MIB}",
    "sys/fs/cgroup/job/step/cpu.max": "max 100000",
    "sys/fs/cgroup/job/cpu.max": "250000 100000",
}
V1 = {
    "proc/self/cgroup": "5:cpu,cpuacct:/job\n4:memory:/job\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": 2**63 - 4096,
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": 300 * MIB,
    "sys/fs/cgroup/memory/job/memory.usage_in_bytes": 120 * MIB,
    "sys/fs/cgroup/memory/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {20 * MIB}",
    "sys/fs/cgroup/cpu/cpu.cfs_quota_us": -1,
    "sys/fs/cgroup/cpu/cpu.cfs_period_us": 100000,
    "sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": 250000,
    "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": 100000,
}


def lay_out(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(str(text))
    return root


@pytest.mark.parametrize(
    ("files", "slurm", "mib"),
    [
        ({}, {}, 1000),
        (V2, {}, 400),
        (V1, {}, 200),
        (V2, {"SLURM_MEM_PER_NODE": "100"}, 90),
        ({}, {"SLURM_MEM_PER_NODE": "0"}, 1000),
        ({}, {"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_ON_NODE": "4"}, 190),
    ],
)
def test_the_tightest_memory_limit_counts(tmp_path, monkeypatch, files, slurm, mib):
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"):
        monkeypatch.setenv(name, slurm.get(name, ""))
    assert available_bytes(lay_out(tmp_path, MACHINE | files)) == mib * MIB


def test_the_peak_outlasts_the_allocation():
    program = "from hpcgia.cluster.memory import peak_bytes as p; a = p(); b'x' * 2**26; print(p() - a)"
    assert int(subprocess.check_output([sys.executable, "-c", program])) == pytest.approx(2**26, rel=0.1)


@pytest.mark.parametrize("files", [V1, V2])
def test_a_containers_quota_is_read(tmp_path, files):
    assert threads.core_quota(lay_out(tmp_path, files)) == 2.5


def test_cores_are_divided_among_the_ranks_that_may_use_them(monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(threads, "core_quota", lambda: 1000)
    monkeypatch.setattr(threads, "own_cores", lambda: set(range(12)))
    assert threads.root_threads() == 12
    monkeypatch.setattr(threads, "core_quota", lambda: 4)
    assert threads.root_threads() == 4
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    assert threads.root_threads() == 5
