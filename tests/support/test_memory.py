"""A process on a CPU plans with its own share of what it may use."""

import os
from types import SimpleNamespace
from unittest import mock

import jax
import pytest

from rocjax.support.devices import memory
from rocjax.support.devices.memory import GB


@pytest.fixture
def gigabytes(tmp_path, monkeypatch):
    """What a process gets on a machine of 64 GB, whose /proc/self is `tmp_path`."""
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GB))
    device, devices = SimpleNamespace(memory_stats=lambda: None), jax.local_device_count()

    def find(**variables):
        with mock.patch.dict(os.environ, {k: str(v) for k, v in variables.items()}, clear=True):
            return memory.device_memory(device) * devices / GB

    return find


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 64),
        ({"SLURM_MEM_PER_NODE": 0}, 64),
        ({"SLURM_MEM_PER_NODE": 8192, "SLURM_GTIDS": "0", "SLURM_NTASKS": 4}, 8),  # a batch script
        ({"SLURM_MEM_PER_NODE": 8192, "SLURM_GTIDS": "4,5,6,7"}, 2),
        ({"SLURM_MEM_PER_CPU": 2048, "SLURM_CPUS_ON_NODE": 6}, 12),
        ({"SLURM_MEM_PER_CPU": 2048, "SLURM_CPUS_ON_NODE": 6, "SLURM_GTIDS": "1,3"}, 6),
        ({"SLURM_MEM_PER_GPU": 10240, "SLURM_GPUS_ON_NODE": 2}, 20),
        ({"SLURM_MEM_PER_GPU": 10240}, 64),
        ({"SLURM_GTIDS": "0,1"}, 32),
        ({"SLURM_MEM_PER_NODE": 8192, "SLURM_GTIDS": "1", "OMPI_COMM_WORLD_LOCAL_SIZE": 4}, 2),
    ],
)
def test_the_tasks_on_a_node_share_what_slurm_gives_them(gigabytes, variables, expected):
    assert gigabytes(**variables) == expected


V1, V2 = "cgroup cgroup rw,memory", "cgroup2 cgroup2 rw,nsdelegate"
UNLIMITED = 9223372036854771712


@pytest.mark.parametrize(
    ("line", "root", "kind", "files"),
    [
        ("0::/", "/", V2, {"memory.max": 4 * GB}),
        (
            "0::/slurm/job_7/step_0/task_1",
            "/",
            V2,
            {
                "slurm/job_7/memory.max": 4 * GB,
                "slurm/job_7/step_0/memory.max": 6 * GB,
                "slurm/job_7/step_0/task_1/memory.max": "max",
                "slurm/job_7/step_0/task_1/memory.stat": "anon 4096\nfile 0",
                "slurm/job_8/memory.max": GB,
            },
        ),
        ("0::/user.slice/session", "/", V2, {"user.slice/memory.high": 4 * GB}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/job_7/step_0\n0::/other",
            "/",
            V1,
            {
                "memory.limit_in_bytes": UNLIMITED,
                "job_7/memory.limit_in_bytes": 4 * GB,
                "job_7/step_0/memory.limit_in_bytes": UNLIMITED,
                "other/memory.limit_in_bytes": GB,
            },
        ),
        ("4:memory:/docker/a1/inner", "/docker/a1", V1, {"inner/memory.limit_in_bytes": 4 * GB}),
        (
            "4:memory:/pod/a1",
            "/pod/a1",
            V1,
            {
                "memory.limit_in_bytes": UNLIMITED,
                "memory.stat": f"rss 4096\nhierarchical_memory_limit {4 * GB}\ntotal_rss 0",
            },
        ),
    ],
)
def test_the_lowest_limit_above_a_cgroup_holds(gigabytes, tmp_path, line, root, kind, files):
    for name, content in files.items():
        (path := tmp_path / "mount" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{content}\n")
    (tmp_path / "cgroup").write_text(f"{line}\n")
    (tmp_path / "mountinfo").write_text(
        "22 1 8:1 / / rw,relatime - ext4 /dev/sda1 rw\n"
        f"40 22 0:36 {root} {tmp_path / 'mount'} rw,relatime shared:9 - {kind}\n"
    )
    assert gigabytes() == 4
    assert gigabytes(SLURM_GTIDS="0,1") == 2
