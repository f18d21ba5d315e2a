"""Cores and memory, on made-up trees of control groups."""

import os
from types import SimpleNamespace

import psutil
import pytest

from bidsapp.resources import Resources, usable_resources

GB = 2**30
SLURM_2 = "system.slice/slurmstepd.scope/job_7"
SLURM_1 = "slurm/uid_1000/job_7"


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        pytest.param(None, {}, Resources(8, 64 * GB), id="no control groups"),
        pytest.param(
            f"0::/{SLURM_2}/step_batch/user/task_0",
            {
                f"{SLURM_2}/memory.max": 4 * GB,
                f"{SLURM_2}/step_batch/memory.max": "max",
                f"{SLURM_2}/step_batch/user/task_0/cpu.max": "max 100000",
                "system.slice/slurmstepd.scope/job_8/memory.max": GB,
            },
            Resources(8, 4 * GB),
            id="SLURM, version 2",
        ),
        pytest.param(
            f"4:memory:/{SLURM_1}/step_0\n3:cpu,cpuacct:/{SLURM_1}\n1:name=systemd:/x",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                f"memory/{SLURM_1}/memory.limit_in_bytes": 3 * GB,
                f"cpu,cpuacct/{SLURM_1}/cpu.cfs_quota_us": -1,
                f"cpu,cpuacct/{SLURM_1}/cpu.cfs_period_us": 100000,
            },
            Resources(8, 3 * GB),
            id="SLURM, version 1",
        ),
        pytest.param(
            "0::/",
            {"memory.max": 2 * GB, "cpu.max": "150000 100000"},
            Resources(2, 2 * GB),
            id="a container, version 2",
        ),
        pytest.param(
            "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc",
            {
                "memory/memory.limit_in_bytes": 128 * GB,
                "cpu,cpuacct/cpu.cfs_quota_us": 300000,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
            },
            Resources(3, 64 * GB),
            id="a container, version 1, allowed more than is free",
        ),
    ],
)
def test_the_tightest_limit_holds(tmp_path, monkeypatch, membership, files, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB))
    paths = {f"sys/fs/cgroup/{name}": content for name, content in files.items()}
    if membership:
        paths["proc/self/cgroup"] = membership
    for name, content in paths.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert usable_resources(tmp_path) == expected
