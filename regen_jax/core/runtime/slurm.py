"""What Slurm's environment says about this task: its place in the step, its cores and its GPUs."""

import math
import os
import re

from ..errors import InputError

# The narrowest first: HIP's list picks from ROCR's.
_VISIBLE_GPUS = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
# Where --gpus-per-task, --tres-per-task and the binding options give a task's number of GPUs.
_GPUS_PER_TASK = {
    "SLURM_GPUS_PER_TASK": r"(?:^|:)(\d+)$",
    "SLURM_TRES_PER_TASK": r"gres[/:]gpu(?::[^:=,]+)?[:=](\d+)(?:,|$)",
    "SLURM_GPU_BIND": r"per_task:(\d+)",
    "SLURM_TRES_BIND": r"gpu:(?:verbose,)?per_task:(\d+)",
}


def in_step() -> bool:
    """Whether srun started this process. A batch script has most of the other variables too."""
    return "SLURM_STEP_NODELIST" in os.environ


def number(name: str) -> int | None:
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else None


def required(name: str) -> int:
    value = number(name)
    if value is None:
        raise InputError(f"SLURM_{name} is not set to a number: use srun, or name the coordinator")
    return value


def first_node() -> str:
    """From a list such as "rack[2,4]node[08-11],other"."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", os.environ["SLURM_STEP_NODELIST"]).partition(",")[0]


def on_one_node() -> bool:
    return not re.search(r",|\[\d+-", os.environ["SLURM_STEP_NODELIST"])


def tasks_on_node() -> int:
    if not in_step():
        return 1
    node = number("NODEID") or 0
    layout = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")  # "4(x2),3" is 4, 4 and 3
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", layout):
        node -= int(nodes or 1)
        if node < 0:
            return max(int(tasks), 1)
    return math.ceil((number("NTASKS") or 1) / (number("STEP_NUM_NODES") or 1))


def share_of_cores(machine: int) -> int | None:
    """None outside Slurm. Not every site binds a task to its cores, so affinity may not tell."""
    cores = number("CPUS_ON_NODE") or (machine if in_step() else None)
    return cores and max(cores // tasks_on_node(), 1)


def share_of_gpus() -> list[int] | None:
    """This task's GPUs, numbered among those that it sees. None means all of them."""
    tasks, task = tasks_on_node(), number("LOCALID") or 0
    if tasks == 1:
        return None
    on_node = number("GPUS_ON_NODE") or 0
    listed = next((os.environ[name] for name in _VISIBLE_GPUS if os.environ.get(name)), None)
    seen = len(listed.split(",")) if listed else on_node
    if not seen:  # Slurm does not manage the GPUs, if there are any: JAX's rule of one each
        return [task]
    if seen == 1 or seen < on_node or seen == _gpus_per_task():  # it sees only its own
        return None
    return list(range(task * seen // tasks, (task + 1) * seen // tasks)) or [task * seen // tasks]


def _gpus_per_task() -> int | None:
    for name, pattern in _GPUS_PER_TASK.items():
        if found := re.search(pattern, os.environ.get(name, "")):
            return int(found[1])
    return None
