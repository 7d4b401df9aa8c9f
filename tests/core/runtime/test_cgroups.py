import math
import os

import pytest

from spacemap._core.runtime import cgroups, memory
from spacemap._core.runtime.threads import count_threads

V2 = "30 24 0:26 / {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw"
V1 = (
    "31 24 0:27 {root} {top}/cpu,cpuacct rw shared:5 - cgroup cgroup rw,cpu,cpuacct\n"
    "32 24 0:28 {root} {top}/memory rw - cgroup cgroup rw,memory\n"
    "33 24 0:29 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "34 24 0:30 / {top}/unified rw - cgroup2 cgroup2 rw"
)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def build(membership, mounts, files, root="/"):
        top = tmp_path / "c group"
        (tmp_path / "cgroup").write_text(membership)
        mounts = mounts.format(top=str(top).replace(" ", "\\040"), root=root)
        (tmp_path / "mountinfo").write_text(f"24 1 8:1 / / rw - ext4 /dev/sda1 rw\n{mounts}\n")
        for name, text in files.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{text}\n")
        return cgroups.cpu_quota(), cgroups.memory_limit()

    monkeypatch.setattr(cgroups, "_PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    return build


def test_a_job_limits_its_steps_in_version_2(machine):
    files = {
        "slurm/memory.max": 9 * 10**8,
        "slurm/job_7/memory.max": 4 * 10**8,
        "slurm/job_7/cpu.max": "250000 100000",
        "slurm/job_7/step_0/memory.max": "max",
        "slurm/job_7/step_0/cpu.max": "max 100000",
        "slurm/job_8/memory.max": 1000,
    }
    assert machine("0::/slurm/job_7/step_0\n", V2, files) == (2.5, 4e8)
    assert memory.capacity() == 4e8
    assert [count_threads(n_jobs) for n_jobs in (None, -1, -2, 2, 16)] == [3, 3, 2, 2, 3]


def test_a_job_limits_its_steps_in_version_1(machine):
    files = {
        "memory/slurm/job_7/memory.limit_in_bytes": 4 * 10**8,
        "memory/slurm/job_7/step_0/memory.limit_in_bytes": 9223372036854771712,
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "cpu,cpuacct/batch/cpu.cfs_quota_us": 20000,
        "cpu,cpuacct/batch/cpu.cfs_period_us": 100000,
    }
    membership = "5:memory:/slurm/job_7/step_0\n4:cpu,cpuacct:/batch\n3:cpuset:/other\n0::/\n"
    assert machine(membership, V1, files) == (0.2, 4e8)
    assert count_threads(None) == 1


@pytest.mark.parametrize("root", ["/docker/abc", "/"])
def test_a_container_sees_only_its_own_group(machine, root):
    files = {
        "memory/memory.limit_in_bytes": 10**8,
        "cpu,cpuacct/cpu.cfs_quota_us": 400000,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
    }
    assert machine("5:memory:/docker/abc\n4:cpu,cpuacct:/docker/abc\n", V1, files, root) == (4, 1e8)


def test_no_groups_or_unreadable_ones_are_no_limit(machine):
    assert (cgroups.cpu_quota(), cgroups.memory_limit()) == (math.inf, math.inf)
    assert machine("nonsense\n0::/\n", f"-\n{V2}", {"cpu.max": "", "memory.max": "?"}) == (math.inf, math.inf)
    assert count_threads(None) == 64
