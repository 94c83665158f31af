"""Adding the library's flags to those that the user gives XLA."""

import os
import platform
import re

from ..errors import InputError

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# XLA compiles a loop into a single kernel only if it touches fewer bytes than this.
_FUSED_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
# XLA stops at 256 bits unless told. A processor without AVX-512 uses the widest that it has.
_VECTOR_WIDTH = "--xla_cpu_prefer_vector_width="
_DEVICE_COUNT = "--xla_force_host_platform_device_count="
_LEVEL = "xla_backend_optimization_level"
_MAX_FILE_BYTES = 100_000  # Linux starts no child process with a variable over 128 KiB
_SPACE = " \t\r\n"
# XLA's rules are not a shell's: a quote counts only right after "=", and need not be closed.
_FLAG = re.compile(
    r"""[ \t\r\n]* (?:
        (?P<name> -[\w-]*= ) (?: '(?P<literal> [^']* )'? | "(?P<escaped> (?:\\.|[^"])* )"? )
        | (?P<plain> -[^ \t\r\n]* )
    )""",
    re.VERBOSE | re.ASCII | re.DOTALL,
)


def users_flags() -> list[str]:
    """The flags that XLA would take from XLA_FLAGS, or from the file that it names, unquoted."""
    text = os.environ.get("XLA_FLAGS", "")
    if text.strip(_SPACE)[:1] not in ("", "-"):
        text = _read(text if os.path.exists(text) else text.strip(_SPACE))
    flags, position = [], 0
    while found := _FLAG.match(text, position):  # XLA too stops at a word that is not a flag
        value = found["literal"] or re.sub(r"(?s)\\(.)", r"\1", found["escaped"] or "")
        flags.append(found["plain"] or found["name"] + value)
        position = found.end()
    return flags


def sets_device_count(flags: list[str]) -> bool:
    return any(flag.startswith(_DEVICE_COUNT) for flag in flags)


def quick_compilation() -> dict[str, int]:
    """Options for a batch of runs on a CPU, unless the user has chosen.

    LLVM's first level already vectorises across the runs. The others only take longer.
    """
    chosen = any(flag.startswith(f"--{_LEVEL}=") for flag in users_flags())
    return {} if chosen else {_LEVEL: 1}


def export_with_ours(flags: list[str]) -> None:
    """Set XLA_FLAGS. A file's flags are spelled out, as the variable cannot hold both kinds."""
    os.environ["XLA_FLAGS"] = " ".join(map(_quoted, _with_wide_vectors(_with_fused_loops(flags))))


def _read(path: str) -> str:
    problem = f"XLA_FLAGS does not start with --, so it names a file, but {path!r}"
    try:
        with open(path, "rb") as file:
            content = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{problem} cannot be read: {error.strerror}") from None
    if b"\0" in content:
        raise InputError(f"{problem} is not plain text")
    if len(content) > _MAX_FILE_BYTES:
        raise InputError(f"{problem} is longer than {_MAX_FILE_BYTES:,} bytes")
    return os.fsdecode(content)


def _quoted(flag: str) -> str:
    name, _, value = flag.partition("=")
    if not re.search(rf"""^['"]|[{_SPACE}]""", value):
        return flag
    escaped = re.sub(r'["\\]', r"\\\g<0>", value)
    return f'{name}="{escaped}"'


def _with_fused_loops(flags: list[str]) -> list[str]:
    ours = f"{_EXTRA_OPTIONS}{_FUSED_LOOPS}={10**9}"
    theirs = [flag for flag in flags if flag.startswith(_EXTRA_OPTIONS)]
    if not theirs:
        return [*flags, ours]
    if any(_FUSED_LOOPS in flag for flag in theirs):
        return flags
    merged = f"{ours},{theirs[-1].removeprefix(_EXTRA_OPTIONS)}".removesuffix(",")
    return [merged if flag == theirs[-1] else flag for flag in flags]


def _with_wide_vectors(flags: list[str]) -> list[str]:
    x86 = platform.machine().lower() in ("x86_64", "amd64")
    chosen = any(flag.startswith(_VECTOR_WIDTH) for flag in flags)
    return [*flags, f"{_VECTOR_WIDTH}512"] if x86 and not chosen else flags
