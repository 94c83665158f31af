"""How many cores this process can keep busy."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from . import slurm

_PROC = Path("/proc/self")
# A line of mountinfo: the group that is mounted, where, the version, and the controllers.
_MOUNT = re.compile(r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$", re.MULTILINE)
_MEMBERSHIP = re.compile(r"^\d+:([^:\n]*):(/.*)$", re.MULTILINE)


def usable_cores() -> int:
    """The least of the cores it may run on, its container's quota and its share under Slurm."""
    machine = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    quotas = [quota for group in _control_groups() if (quota := _quota(group))]
    return min(allowed, slurm.share_of_cores(machine) or allowed, *quotas)


def _control_groups() -> Iterator[Path]:
    """The folders of this process's CPU group and of those above it, whose quotas all apply."""
    memberships = _MEMBERSHIP.findall(_text(_PROC / "cgroup"))
    for root, mount, version, options in _MOUNT.findall(_text(_PROC / "mountinfo")):
        if version == "cgroup" and "cpu" not in options.split(","):
            continue
        controller = "cpu" if version == "cgroup" else ""  # version 2 has one tree, with no name
        for controllers, path in memberships:
            group, top = PurePosixPath(path), _unescaped(root)
            visible = group.is_relative_to(top) and ".." not in group.parts
            if controller in controllers.split(",") and visible:
                inside = group.relative_to(top)
                yield from (Path(_unescaped(mount), part) for part in (inside, *inside.parents))


def _quota(group: Path) -> int | None:
    """In cores, rounded up. A group without one says "max" or -1."""
    words = _text(group / "cpu.max").split() or [
        _text(group / f"cpu.cfs_{name}_us").strip() for name in ("quota", "period")
    ]
    if len(words) != 2 or not all(word.isdecimal() and int(word) for word in words):
        return None
    return math.ceil(int(words[0]) / int(words[1]))


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), path)
