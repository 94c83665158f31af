"""The file of `--state`, which one process at a time may go on from."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from ...core.archive import read_archive
from ...core.errors import InputError
from ...identification.results.state import ModelState
from ...identification.structures.options import Options
from ...io.states import MODEL_STATE, model_state_from_arrays, save_state

SAVE_PERIOD = 5.0  # seconds; what a kill or a power cut may cost


class StateFile:
    """A state's file, or none. Make it while the file is `locked`.

    Attributes:
        state: What the file holds, or None if there is no file yet.
    """

    def __init__(self, path: Path | None, options: Options) -> None:
        self.path, self.state = path, None
        if path is not None and os.path.exists(path):
            stored = read_archive(path, MODEL_STATE)
            self.state = model_state_from_arrays(*stored, options.chosen_estimator, str(path))

    def save(self, state: ModelState | None) -> None:
        """Make the file hold this state. None, or one with no usable row yet, means no file."""
        if self.path is None or state is self.state:
            return
        if state is None:
            os.unlink(os.path.realpath(self.path))
        elif self.state or state.rows_in_factor:
            save_state(self.path, state)
        else:
            return
        self.state = state

    @contextlib.contextmanager
    def kept_up(
        self, latest: Callable[[], ModelState | None], warn: Callable[[str], None]
    ) -> Iterator[None]:
        """Save the `latest` state every few seconds, even while the caller waits."""
        done = threading.Event()

        def keep() -> None:
            while not done.wait(SAVE_PERIOD):
                try:
                    self.save(latest())
                except InputError as error:  # to stop would lose the rows that a later try saves
                    warn(str(error))

        thread = threading.Thread(target=keep)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()


@contextlib.contextmanager
def locked(path: Path | None) -> Iterator[None]:
    """Keep other processes from this state, under any name. The lock ends with the process."""
    if path is None:
        yield
        return
    import filelock  # it is slow to load

    # Each save replaces the state's file, so the lock needs one of its own.
    target = Path(os.path.realpath(path))
    lock = filelock.FileLock(target.with_name(f".{target.name}.lock"))
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"{path} is in use by another process: wait for that to end, or use another --state"
        ) from None
    except OSError as error:
        raise InputError(f"cannot lock {path}: {error.strerror or error}") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # while it is held, or another's lock might be removed
            os.unlink(lock.lock_file)
        lock.release()
