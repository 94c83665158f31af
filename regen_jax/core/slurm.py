"""What Slurm's environment says about this task: its place in the job step, its cores and GPUs.

JAX's own reading of it counts the tasks of the job and not of the step, and gives each one GPU.
"""

import os
import re

# Where --gpus-per-task, --tres-per-task and the binding options give a task's number of GPUs.
_GPUS_PER_TASK = {
    "SLURM_GPUS_PER_TASK": r"(?:^|:)(\d+)$",
    "SLURM_TRES_PER_TASK": r"gres[/:]gpu(?::[^:=,]+)?[:=](\d+)(?:,|$)",
    "SLURM_GPU_BIND": r"per_task:(\d+)",
    "SLURM_TRES_BIND": r"gpu:(?:verbose,)?per_task:(\d+)",
}


def number(name: str, default: int = 0) -> int:
    """The number in the environment variable SLURM_<name>."""
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else default


def tasks() -> int:
    """The number of tasks in this job step, or 0 if srun did not start this process."""
    in_step = "SLURM_STEP_NODELIST" in os.environ  # a batch script has the other variables too
    return number("STEP_NUM_TASKS", number("NTASKS")) if in_step else 0


def tasks_on_node() -> int:
    layout = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "1")  # "4(x2),3" is 4, 4 and 3
    groups = re.findall(r"([1-9]\d*)(?:\(x(\d+)\))?", layout)
    counts = [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
    return dict(enumerate(counts)).get(number("NODEID"), 1)


def first_node() -> str:
    """The first name in the step's list of nodes, such as "rack[2,4]node[08-11],other"."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", os.environ["SLURM_STEP_NODELIST"]).partition(",")[0]


def has_several_nodes() -> bool:
    return bool(re.search(r",|\[\d+-", os.environ["SLURM_STEP_NODELIST"]))


def share_of_cores(usable: int) -> int:
    """This task's share of its node, up to `usable`. Not every site binds a task to its cores."""
    return min(usable, max(number("CPUS_ON_NODE", usable) // tasks_on_node(), 1))


def share_of_gpus() -> list[int] | None:
    """This task's share of the GPUs that it sees. None leaves it all, or the user's choice."""
    tasks, task = tasks_on_node(), number("LOCALID")
    lists = (os.environ.get(f"{kind}_VISIBLE_DEVICES") for kind in ("CUDA", "HIP", "ROCR"))
    listed = next(filter(None, lists), None)
    seen = len(listed.split(",")) if listed else number("GPUS_ON_NODE", tasks)
    sees_only_its_own = seen in (1, _gpus_per_task()) or seen < number("GPUS_ON_NODE")
    if tasks <= 1 or sees_only_its_own or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    first = task * seen // tasks
    return list(range(first, (task + 1) * seen // tasks)) or [first]


def _gpus_per_task() -> int | None:
    for name, pattern in _GPUS_PER_TASK.items():
        if found := re.search(pattern, os.environ.get(name, "")):
            return int(found[1])
    return None
