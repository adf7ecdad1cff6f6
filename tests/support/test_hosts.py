"""Which GPUs a process takes under a launcher, and what a command says about its devices."""

import os
from unittest import mock

import jax
import pytest
from jax._src import distributed

from rocjax.support import backends
from rocjax.support.devices import hosts


def slurm(tasks, nodes, local):
    return {
        "SLURM_JOB_ID": "7",
        "SLURM_STEP_NODELIST": "localhost",
        "SLURM_STEP_NUM_NODES": str(nodes),
        "SLURM_NTASKS": str(tasks),
        "SLURM_PROCID": str(tasks - 1),
        "SLURM_LOCALID": str(local),
    }


def open_mpi(tasks, nodes, local):
    return {
        "OMPI_MCA_orte_hnp_uri": "4096.0;tcp://127.0.0.1:1",
        "OMPI_MCA_orte_num_nodes": str(nodes),
        "OMPI_COMM_WORLD_SIZE": str(tasks),
        "OMPI_COMM_WORLD_RANK": str(tasks - 1),
        "OMPI_COMM_WORLD_LOCAL_SIZE": str(local + 1),
        "OMPI_COMM_WORLD_LOCAL_RANK": str(local),
    }


def gpus_after_joining(environment, named=(None, None, None)):
    """Run JAX's own detection, with a runtime that opens no socket, and return what it chose."""
    with (
        mock.patch.dict(os.environ, environment | {"TPU_SKIP_MDS_QUERY": "1"}, clear=True),
        mock.patch.object(distributed, "_jax"),
        mock.patch.object(distributed, "global_state", distributed.State()),
        mock.patch.object(distributed.xla_bridge, "backends_are_initialized", lambda: False),
        mock.patch.object(distributed.config, "update") as update,
    ):
        hosts.join(*named)
    return dict(call.args for call in update.call_args_list).get("jax_cuda_visible_devices", "all")


@pytest.mark.parametrize("launcher", [slurm, open_mpi])
@pytest.mark.parametrize(
    ("job", "variables", "gpus"),
    [
        ((2, 2, 0), {}, "all"),
        ((1, 1, 0), {}, "all"),
        ((2, 2, 0), {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, "all"),
        ((2, 2, 0), {"JAX_LOCAL_DEVICE_IDS": "2,3"}, "2,3"),
        ((8, 2, 3), {}, "3"),
        ((8, 2, 3), {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, "3"),
        ((8, 2, 3), {"CUDA_VISIBLE_DEVICES": "3"}, "all"),
        ((5, 2, 0), {}, "0"),  # one process for each GPU, of which the last host has just one
    ],
)
def test_the_gpus_of_a_process(launcher, job, variables, gpus):
    assert gpus_after_joining(launcher(*job) | variables) == gpus


@pytest.mark.parametrize(
    ("asked", "visible", "gpus"),
    [
        ({"SLURM_TRES_PER_TASK": "cpu=4,gres/gpu=2"}, "0,1", "all"),
        ({"SLURM_TRES_PER_TASK": "gres/gpu:a100=1,gres/gpu:h100=1"}, "6,7", "all"),
        ({"SLURM_TRES_PER_TASK": "gres:gpu:2"}, "0,1", "all"),
        ({"SLURM_GPUS_PER_TASK": "a100:2"}, "0,1", "all"),
        ({"SLURM_TRES_PER_TASK": "cpu=2,gres/gpu=1"}, "0,1", "1"),  # with --gpu-bind none
        ({"SLURM_TRES_PER_TASK": "cpu=2"}, "0,1", "1"),
    ],
)
def test_a_task_uses_all_gpus_that_slurm_has_bound_to_it(asked, visible, gpus):
    variables = asked | {"CUDA_VISIBLE_DEVICES": visible}
    assert gpus_after_joining(slurm(4, 2, 1) | variables) == gpus


@pytest.mark.parametrize(
    ("backend", "processes", "kept"),
    [("gpu", 1, True), ("gpu", 2, False), ("cpu", 2, False), ("tpu", 2, True)],
)
def test_where_the_compilation_cache_is_kept(backend, processes, kept):
    with (
        mock.patch.multiple(jax, default_backend=lambda: backend, process_count=lambda: processes),
        mock.patch.object(jax.config, "update") as update,
    ):
        hosts.avoid_unsafe_compilation_cache()
    turned_off = [mock.call("jax_enable_compilation_cache", False)]
    assert update.call_args_list == ([] if kept else turned_off)


def test_mpirun_counts_inside_a_slurm_job_and_a_named_coordinator_changes_nothing():
    assert gpus_after_joining(slurm(2, 2, 0) | open_mpi(8, 2, 3)) == "3"
    assert gpus_after_joining(slurm(8, 2, 3) | open_mpi(2, 2, 0)) == "all"
    for environment, gpus in (({}, "all"), (slurm(2, 2, 0), "all"), (slurm(8, 2, 3), "3")):
        assert gpus_after_joining(environment, ("127.0.0.1:1", 2, 1)) == gpus


@pytest.mark.parametrize(
    ("has_gpu", "variables", "advice"),
    [
        (False, {}, None),
        (True, {}, "`cuda12`"),
        (True, {"JAX_PLATFORMS": "cpu"}, "Unset JAX_PLATFORMS"),
        (True, {"CUDA_VISIBLE_DEVICES": ""}, "CUDA_VISIBLE_DEVICES hides"),
    ],
)
def test_a_command_names_its_devices_and_warns_of_an_unused_gpu(
    cli, tmp_path, monkeypatch, has_gpu, variables, advice
):
    if jax.default_backend() != "cpu":
        pytest.skip("JAX uses this machine's accelerator")
    (tmp_path / ("nvidia3" if has_gpu else "nvidiactl")).touch()
    monkeypatch.setattr(backends, "_GPU_FILES", [(tmp_path, backends._GPU_FILES[0][1])])
    for name in ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES"):
        monkeypatch.delenv(name, raising=False)
    with mock.patch.dict(os.environ, variables):
        first, second, *_ = cli("train", "absent.jsonl", "--out", tmp_path / "run")[1].splitlines()
    assert first == f"JAX backend: cpu. Devices: {jax.device_count()} × cpu."
    assert ("NVIDIA GPU" in second and advice in second) if has_gpu else "no such file" in second


def test_export_prepares_the_backends_as_the_other_commands_do(cli, tmp_path):
    with mock.patch.object(hosts, "prepare_backends") as prepare:
        _, output = cli("export", tmp_path / "missing", "--out", tmp_path / "export")
    assert prepare.call_count == 1 and output.startswith("JAX backend: cpu.")
