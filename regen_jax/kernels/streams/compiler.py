"""Building C with the system's compiler, and loading it into this process."""

import contextlib
import ctypes
import functools
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax

from ...core.atomic import atomic_write, is_private
from ...core.errors import InputError

OPTIMISE = "-O2"
_FLAGS = "-std=gnu99", "-fno-math-errno", "-fno-trapping-math", "-fPIC", "-pipe", "-w"
# A tenth faster: GCC then overlaps chains of operations that are far apart in the source.
_GCC_FLAGS = "-fschedule-insns", "-fsched-pressure"
# GCC shows unsafe flags in a macro, and Clang in its plan. Once loaded, crtfastmath would take
# subnormal numbers from the whole process.
_UNSAFE = re.compile(
    r"__GCC_IEC_559 0|crtfastmath|-menable-(no-nans|no-infs|unsafe-fp-math)|-mreassociate"
    r'|"-f(reciprocal-math|no-signed-zeros|approx-func)"'
)
_TIMEOUT = 120  # seconds
_CHECKSUM = hashlib.sha256().digest_size


class CannotCompile(Exception):
    """There is no compiler, it has failed, or the step does not suit it."""


class Compiler(NamedTuple):
    """A compiler's command, and the macros that it defines for its version and this processor."""

    command: tuple[str, ...]
    macros: frozenset[str]

    @property
    def has_vectors(self) -> bool:
        return {"__x86_64__ 1", "__AVX2__ 1"} <= self.macros

    def with_flags(self, *flags: str) -> "Compiler":
        return self._replace(command=(*self.command, *flags))


def find_compiler() -> Compiler:
    """The compiler that CC names, or else `cc`, set up for this processor."""
    try:
        name, *words = shlex.split(os.environ.get("CC", "")) or ["cc"]
    except ValueError as error:
        raise CannotCompile(f"CC is no command: {error}") from error
    if os.name != "posix" or (path := shutil.which(name)) is None:
        raise CannotCompile(f"there is no {name}")

    def unless_given(flag: str, *starts: str) -> list[str]:
        return [] if any(word.startswith(starts) for word in words) else [flag]

    # Our flags go last, since the first word may be a launcher such as ccache.
    command = (path, *words, *unless_given(OPTIMISE, "-O"), *_FLAGS)
    try:
        return _probed((*command, *unless_given("-march=native", "-march=", "-mcpu=")))
    except CannotCompile:  # some processors have no -march=native
        return _probed(command)


@functools.lru_cache(maxsize=64)
def loaded(source: str, compiler: Compiler) -> ctypes.CDLL:
    """Build C source as a shared library, or take that from the cache, and load it."""
    entry = _cache_entry(source, compiler)
    try:
        with tempfile.TemporaryDirectory(prefix="regen-jax-") as folder:
            library = Path(folder) / "step.so"
            if (kept := entry and _read(entry)) is not None:
                library.write_bytes(kept)
            else:
                _run([*compiler.command, "-shared", "-xc", "-", "-o", library, "-lm"], source)
                if entry:
                    _keep(entry, library.read_bytes())
            return ctypes.CDLL(str(library))
    except OSError as error:
        raise CannotCompile(error) from error


@functools.cache
def _probed(command: tuple[str, ...]) -> Compiler:
    """Run a compiler on no input, for its macros, and to see that it keeps to IEEE arithmetic."""
    lines = _run([*command, "-dM", "-E", "-xc", "-"], "").stdout.splitlines()
    macros = frozenset(line.removeprefix("#define ") for line in lines)
    plan = _run([*command, "-###", "-shared", "-xc", "-"], "").stderr
    if unsafe := _UNSAFE.search("\n".join([*lines, plan])):
        raise CannotCompile(f"CC has flags for unsafe floating point, as {unsafe[0]} shows")
    return Compiler(command if "__clang__ 1" in macros else (*command, *_GCC_FLAGS), macros)


def _run(command: list[Any], source: str) -> subprocess.CompletedProcess[str]:
    try:
        options: Any = {"capture_output": True, "text": True, "errors": "replace"}
        return subprocess.run(command, input=source, timeout=_TIMEOUT, check=True, **options)
    except (OSError, subprocess.SubprocessError) as error:
        raise CannotCompile(getattr(error, "stderr", None) or error) from error


def _cache_entry(source: str, compiler: Compiler) -> Path | None:
    """The library's file in JAX's cache folder, if any. Different processors may share that."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder):
        return None
    key = source, compiler.command, sorted(compiler.macros), os.uname().release
    return Path(folder) / "native" / hashlib.sha256(repr(key).encode()).hexdigest()


def _read(entry: Path) -> bytes | None:
    """A cached library, or None if it is missing, damaged, or within another user's reach."""
    try:
        if not is_private(entry.parent):
            return None
        with open(entry, "rb") as file:
            content = file.read() if is_private(file.fileno()) else b""
    except OSError:
        return None
    checksum, library = content[:_CHECKSUM], content[_CHECKSUM:]
    return library if hashlib.sha256(library).digest() == checksum else None


def _keep(entry: Path, library: bytes) -> None:
    with contextlib.suppress(OSError, InputError):  # the cache only saves time
        entry.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        if is_private(entry.parent):
            entry.unlink(missing_ok=True)  # or the new one would take its owner
            with atomic_write(entry, lambda path: True) as file:
                os.fchmod(file.fileno(), 0o600)
                file.write(hashlib.sha256(library).digest() + library)
