"""Real processes on loopback, with the variables that Slurm's src/common/env.c gives them."""

import json
import os
import random
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from unittest import mock

import pytest

import rocjax
from rocjax.support.devices import slurm

REPORT = """
import json, os, jax, numpy
from jax.experimental import multihost_utils
from rocjax.support.devices import hosts
from rocjax.support.devices.mesh import Devices

hosts.join(None, None, None)
own = [int(os.environ[f"SLURM_{name}"]) for name in ("JOB_ID", "STEP_ID", "PROCID")]
print(json.dumps({
    "tasks": multihost_utils.process_allgather(numpy.array(own)).tolist(),
    "megabytes": Devices.all().memory // 2**20,
    "has_port": jax.distributed.is_initialized(),
}))
"""

# Only the first task has a callback, and so only that one waits for each checkpoint.
TRAIN = """
import json, sys, jax, rocjax
from rocjax.cli.main import main

pools, out = sys.argv[1:]
flags = ["--objective", "bt", "--batch-size", "8", "--steps", "4", "--eval-every", "2"]
assert main(["train", pools, *flags, "--out", out + "/command", "--distributed"]) == 0
cached = [jax.config.jax_enable_compilation_cache]
jax.config.update("jax_enable_compilation_cache", True)
seen, config = [], rocjax.Config.load(out + "/command/config.json")
callback = seen.append if jax.process_index() == 0 else None
rocjax.train(rocjax.load_pools(pools), out + "/python", config, callback=callback)
cached.append(jax.config.jax_enable_compilation_cache)
print(json.dumps({"cached": cached, "steps": [record["step"] for record in seen]}))
"""


def batch_script(job, tasks):
    return {
        "SLURM_JOB_ID": job,
        "SLURM_JOB_NODELIST": "127.0.0.1",
        "SLURM_STEP_ID": -5,
        "SLURM_NTASKS": tasks,
        "SLURM_PROCID": 0,
        "SLURM_LOCALID": 0,
        "SLURM_GTIDS": 0,
        "SLURM_MEM_PER_CPU": 200,
        "SLURM_CPUS_ON_NODE": 4,
    }


def srun(script, step, tasks):
    """The variables of each task of a step."""
    shared = {
        "SLURM_STEP_ID": step,
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_STEP_NUM_NODES": 1,
        "SLURM_STEP_NUM_TASKS": tasks,
        "SLURM_NTASKS": tasks,
        "SLURM_GTIDS": ",".join(map(str, range(tasks))),
    }
    return [script | shared | {"SLURM_PROCID": i, "SLURM_LOCALID": i} for i in range(tasks)]


def as_text(variables):
    return {name: str(value) for name, value in variables.items()}


@pytest.fixture
def job():
    """A job id for which the ports that these tests need are free."""
    for job in random.SystemRandom().sample(range(1000, 100_000), 20):
        with suppress(OSError), ExitStack() as stack:
            for ids in ((job, 0), (job, 1), (job + 1, 0)):
                stack.enter_context(
                    socket.create_server(("127.0.0.1", slurm.JobStep(*ids, 2, 1).port))
                )
            return job
    pytest.fail("no free ports")


def run_at_once(tasks, *command):
    """Start a process for each task, and return the last line that each printed."""
    processes = []
    try:
        for task in map(as_text, tasks):
            environment = os.environ | task | {"JAX_NUM_CPU_DEVICES": "1"}
            if step := slurm.step(task):
                environment["JAX_COORDINATOR_BIND_ADDRESS"] = f"127.0.0.1:{step.port}"
            arguments = [sys.executable, "-c", *command]
            processes.append(subprocess.Popen(arguments, env=environment, stdout=subprocess.PIPE))
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(tasks)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def test_array_tasks_and_steps_on_one_node_join_only_their_own(job):
    array = [
        batch_script(job + i, 4) | {"SLURM_ARRAY_JOB_ID": job, "SLURM_ARRAY_TASK_ID": i}
        for i in range(3)
    ]
    preserved = [task | {"SLURM_NTASKS": 4} for task in srun(array[0], 1, 2)]  # srun --preserve-env
    steps = [srun(array[0], 0, 2), preserved, srun(array[1], 0, 2), srun(array[2], 0, 1)]
    reports = iter(run_at_once([task for step in steps for task in step], REPORT))
    for step in steps:
        own = [[task[f"SLURM_{name}"] for name in ("JOB_ID", "STEP_ID", "PROCID")] for task in step]
        expected = {"tasks": own, "megabytes": 800 // len(step), "has_port": len(step) > 1}
        assert [next(reports) for _ in step] == [expected] * len(step)


def test_a_step_trains_together_and_without_the_compilation_cache(job, cue_file, tmp_path):
    reports = run_at_once(srun(batch_script(job, 2), 0, 2), TRAIN, cue_file, tmp_path)
    assert reports == [{"cached": [False, False], "steps": steps} for steps in ([0, 2, 4], [])]
    for run in (tmp_path / "command", tmp_path / "python"):
        assert json.loads((run / "run.json").read_text())["devices"]["count"] == 2
        assert len((run / "metrics.jsonl").read_text().splitlines()) == 3
        assert (run / "checkpoints/4/checksums.json").exists()
    assert len({str(rocjax.load_verifier(run).summary["heads"]) for run in tmp_path.iterdir()}) == 1


SCRIPT = batch_script(7, 2)
FLAGS = ["--objective", "bt", "--batch-size", 8, "--steps", 1]


@pytest.mark.parametrize(
    "variables",
    [
        SCRIPT,
        srun(batch_script(6, 2), 0, 2)[0] | SCRIPT,  # submitted from a step of another job
        srun(SCRIPT, 0xFFFFFFFA, 1)[0] | {"SLURM_NTASKS": 2},  # salloc's shell
    ],
)
def test_without_srun_there_is_nobody_to_wait_for(variables, cli, cue_file, tmp_path):
    command = ["train", cue_file, *FLAGS, "--out", tmp_path / "run"]
    with (
        mock.patch.dict(os.environ, as_text(variables)),
        mock.patch("jax.distributed.initialize", side_effect=AssertionError("it would wait")),
    ):
        status, output = cli(*command, "--distributed")
        assert status == 2 and "Start the command with srun" in output
        status, output = cli(*command)
        assert status == 0 and "srun" not in output.replace(str(tmp_path), "")


def test_a_task_that_has_not_joined_its_step_says_so(cli, cue_file, tmp_path):
    with mock.patch.dict(os.environ, as_text(srun(SCRIPT, 0, 2)[1])):
        status, output = cli("train", cue_file, *FLAGS, "--out", tmp_path / "run")
    assert status == 0 and "srun has started 2 tasks, and this one trains alone" in output


def test_a_port_that_is_taken_is_refused(job, cli, tmp_path):
    first = as_text(srun(batch_script(job, 2), 0, 2)[0])
    with (
        socket.create_server(("127.0.0.1", port := slurm.step(first).port), reuse_port=True),
        mock.patch.dict(os.environ, first),
        mock.patch("jax.distributed.initialize", side_effect=AssertionError("it would share it")),
    ):
        status, output = cli("train", "absent.jsonl", "--out", tmp_path / "run", "--distributed")
    assert status == 2 and f"port {port} is in use" in output
