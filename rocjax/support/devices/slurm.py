"""What Slurm's environment variables say about this process."""

import dataclasses
import re
from collections.abc import Mapping

_LAST_STEP_ID = 0xFFFFFFF0  # A batch script and salloc's shell have higher ones, or negative ones.
_FIRST_PORT, _PORTS = 61440, 4096  # JAX's own range
_PORTS_BETWEEN_STEPS = 1021  # odd, so that 4,096 steps of a job all get different ports


@dataclasses.dataclass(frozen=True)
class JobStep:
    """The tasks that one `srun` has started. Each task of a job array is a job of its own."""

    job: int
    number: int
    tasks: int
    nodes: int

    @property
    def port(self) -> int:
        """The coordinator's port. JAX's depends on the job alone, so its steps would share it."""
        return _FIRST_PORT + (self.job + _PORTS_BETWEEN_STEPS * self.number) % _PORTS


def in_job(environment: Mapping[str, str]) -> bool:
    """Whether this is a Slurm job's process. Under mpirun, Slurm's variables count its daemons."""
    return "SLURM_JOB_ID" in environment and "OMPI_COMM_WORLD_SIZE" not in environment


def step(environment: Mapping[str, str]) -> JobStep | None:
    """The step of which this process is a task, if `srun` has started it."""
    # A batch script inherits the variables of a step from which it was submitted. Recent releases
    # of Slurm give it an id of its own.
    number = environment.get("SLURM_STEP_ID", "0")
    numbered = number.isdecimal() and int(number) <= _LAST_STEP_ID
    if not (in_job(environment) and numbered and "SLURM_STEP_NODELIST" in environment):
        return None
    # With `srun --preserve-env`, SLURM_NTASKS is the job's.
    tasks = _count(environment, "SLURM_STEP_NUM_TASKS") or _count(environment, "SLURM_NTASKS")
    nodes = _count(environment, "SLURM_STEP_NUM_NODES")
    return JobStep(_count(environment, "SLURM_JOB_ID"), int(number), tasks, nodes)


def tasks_on_node(environment: Mapping[str, str]) -> int:
    """The tasks of this step that run on this node. A batch script is one task."""
    return environment.get("SLURM_GTIDS", "").count(",") + 1


def gpus_per_task(environment: Mapping[str, str]) -> int:
    """The GPUs of all types that `--gpus-per-task` has asked for, or 0."""
    if typed := environment.get("SLURM_GPUS_PER_TASK"):  # up to Slurm 23.02, such as a100:2
        return sum(map(int, re.findall(r"(?:^|[,:])(\d+)(?=,|$)", typed)))
    asked = environment.get("SLURM_TRES_PER_TASK", "")  # such as cpu=8,gres/gpu:a100=2
    return sum(map(int, re.findall(r"\bgpu(?::[^,=:]+)?[=:](\d+)(?=,|$)", asked)))


def memory_limits(environment: Mapping[str, str]) -> list[int]:
    """The bytes that this node's tasks may use together, by each way of asking for memory."""
    megabytes = (
        _count(environment, "SLURM_MEM_PER_NODE"),
        _count(environment, "SLURM_MEM_PER_CPU") * _count(environment, "SLURM_CPUS_ON_NODE"),
        _count(environment, "SLURM_MEM_PER_GPU") * _count(environment, "SLURM_GPUS_ON_NODE"),
    )
    return [limit * 2**20 for limit in megabytes if limit]  # `--mem 0` asks for all of it.


def _count(environment: Mapping[str, str], name: str) -> int:
    value = environment.get(name, "")
    return int(value) if value.isdecimal() else 0
