"""Building C with the system's compiler, and loading it into this process."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax

from ...core.atomic import atomic_write
from ...core.errors import InputError

OPTIMISE = ("-O2", "-march=native")
_FLAGS = "-std=gnu99", "-fno-math-errno", "-fno-trapping-math", "-fPIC", "-shared", "-pipe", "-w"
_PATIENCE = 120  # seconds
_CHECKSUM = hashlib.sha256().digest_size


class CannotCompile(Exception):
    """There is no compiler, it has failed, or the step does not suit it."""


def find_compiler() -> tuple[str, ...]:
    """The command that CC names, or else the usual one."""
    try:
        name, *flags = shlex.split(os.environ.get("CC", "")) or ["cc"]
    except ValueError as error:
        raise CannotCompile(f"CC is no command: {error}") from error
    if os.name != "posix" or (path := shutil.which(name)) is None:
        raise CannotCompile(f"there is no {name}")
    return path, *flags


def loaded(source: str, compiler: tuple[str, ...]) -> ctypes.CDLL:
    return _loaded(source, (*compiler, *OPTIMISE, *_FLAGS))


@functools.lru_cache(maxsize=64)
def _loaded(source: str, command: tuple[str, ...]) -> ctypes.CDLL:
    try:
        entry = _cache_entry(source, command)
        with tempfile.TemporaryDirectory(prefix="regen-jax-") as folder:
            library = Path(folder) / "step.so"
            if (kept := entry and _read(entry)) is not None:
                library.write_bytes(kept)
            else:
                _build(source, command, library)
                if entry:
                    _keep(entry, library.read_bytes())
            return ctypes.CDLL(str(library))
    except (OSError, subprocess.SubprocessError) as error:
        raise CannotCompile(getattr(error, "stderr", None) or error) from error


def _build(source: str, command: tuple[str, ...], library: Path) -> None:
    subprocess.run(
        [*command, "-xc", "-", "-o", library, "-lm"],
        input=source.encode(),
        capture_output=True,
        timeout=_PATIENCE,
        check=True,
    )


def _cache_entry(source: str, command: tuple[str, ...]) -> Path | None:
    """Beside JAX's compiled programs, if those are kept on this machine's disks."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or (processor := _processor()) is None:
        return None
    key = source, command, os.stat(command[0]).st_mtime_ns, processor, platform.libc_ver()
    return Path(folder) / "native" / hashlib.sha256(repr(key).encode()).hexdigest()


def _processor() -> str | None:
    """Its instructions. The nodes of a cluster may share a cache, and differ in those."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", errors="replace") as lines:
        return next((line for line in lines if re.match(r"(flags|Features)\s*:", line)), None)
    return None


def _read(entry: Path) -> bytes | None:
    """A damaged library would crash the process, so it counts as missing."""
    try:
        content = entry.read_bytes()
    except OSError:
        return None
    checksum, library = content[:_CHECKSUM], content[_CHECKSUM:]
    return library if hashlib.sha256(library).digest() == checksum else None


def _keep(entry: Path, library: bytes) -> None:
    with contextlib.suppress(OSError, InputError):  # the cache only saves time
        entry.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with atomic_write(entry) as file:
            file.write(hashlib.sha256(library).digest() + library)
