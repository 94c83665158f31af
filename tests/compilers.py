"""Building and running C, as strictly as the compiler allows."""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

CC, CXX = (shutil.which(os.environ.get(k, name)) for k, name in [("CC", "cc"), ("CXX", "c++")])
STRICT = ["-pedantic", "-Wall", "-Wextra", "-Werror", "-Wshadow", "-Wdouble-promotion"]
needs_c = pytest.mark.skipif(CC is None, reason="there is no C compiler: install one, or set CC")


def run(*command, given=b""):
    # The leak check needs ptrace, which containers forbid, and there is no heap to check.
    env = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    done = subprocess.run(list(map(str, command)), input=given, capture_output=True, env=env)
    assert done.returncode == 0, (done.stdout[:2000] + done.stderr[:4000]).decode(errors="replace")
    return done.stdout


@functools.cache
def sanitizers():
    """The flags, or none if this compiler lacks their libraries."""
    flags = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "empty"
        try:
            run(CC, *flags, "-xc", "-", "-o", program, given=b"int main(void) { return 0; }")
            run(program)
        except AssertionError:
            return []
    return flags


def built(*sources, optimised=False):
    """A program. Some warnings come only from the optimiser, which is slow beside sanitizers."""
    program, flags = sources[-1].with_suffix(".exe"), ["-O2"] if optimised else sanitizers()
    run(CC, "-std=c99", *STRICT, *flags, *sources, "-lm", "-o", program)
    return program
