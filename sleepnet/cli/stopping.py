"""Ending a command early, with one plain message: at a signal, a full disk or exhausted memory."""

import errno
import re
import signal
import sys
import threading
from _thread import interrupt_main
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sleepnet.core.errors import RESUME_NOTE, STEP_NOTE, JobFailedError, Terminated
from sleepnet.core.progress import command_line

# torch, ONNX Runtime, XGBoost and the loader of shared libraries each report it in a class of their own.
_NO_MEMORY = re.compile(
    r"out of memory|can(no|')t allocate memory|not enough memory|bad[_ ]alloc|failed to (allocate|map segment)", re.I
)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_REPEAT_SECONDS = 1.0
_SMALLER = {"train": ", or lower recipe.cnn.batch or set trainer.resident=false"}


@contextmanager
def watching_for_sigterm() -> Iterator[threading.Event]:
    """Raise `Terminated` at SIGTERM, so that scratch files are removed. The event says whether it came.

    An exception is lost if it is raised inside a destructor, or inside an import that may fail. So it is raised
    again every second, except while an exception is being handled, which is when a command tidies up.
    """
    arrived, ended = threading.Event(), threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield arrived
        return

    def repeat() -> None:
        while not ended.wait(_REPEAT_SECONDS):
            interrupt_main(signal.SIGTERM)

    def stop(*_: object) -> None:
        first = not arrived.is_set()
        arrived.set()
        if first:
            threading.Thread(target=repeat, daemon=True).start()
        if not ended.is_set() and (first or sys.exception() is None):
            raise Terminated

    def unless_terminated(unraisable: Any) -> None:
        if not isinstance(unraisable.exc_value, Terminated):
            hook(unraisable)

    before, hook = signal.signal(signal.SIGTERM, stop), sys.unraisablehook
    sys.unraisablehook = unless_terminated
    try:
        yield arrived
    finally:
        ended.set()
        sys.unraisablehook = hook
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def _notes(error: BaseException | None, prefix: str) -> list[str]:
    return [note.removeprefix(prefix) for note in getattr(error, "__notes__", ()) if note.startswith(prefix)]


def how_to_go_on(error: BaseException | None, words: list[str]) -> str:
    """Say what is kept, and which command goes on from there."""
    resume = _notes(error, RESUME_NOTE)
    if resume:
        return f"Finished work is kept. To resume, run:\n    {resume[0]}"
    return f"Finished files are kept. To go on, run the same command again:\n    {command_line(*words)}"


def explained_failure(error: BaseException, words: list[str]) -> str | None:
    """Word a failure that needs no traceback. Return None for any other."""
    steps = _notes(error, STEP_NOTE)
    where = f"in the step '{steps[0]}'" if steps else f"in `sleepnet {words[0]}`"
    if isinstance(error, JobFailedError):
        return f"{error} {how_to_go_on(error, words)}"
    if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
        cause = f" ({str(error).splitlines()[0][:160]})" if str(error) else ""
        return (
            f"Memory ran out {where}{cause}. Close other programs or give the job more memory"
            f"{_SMALLER.get(words[0], '')}. {how_to_go_on(error, words)}"
        )
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        file = f", while writing {error.filename}" if error.filename else ""
        store = (
            ", or move the epoch store out of your cache folder with dataset.store=DIR" if "Preparing" in steps else ""
        )
        return f"The disk is full {where}{file}: {error.strerror}. Make room{store}. {how_to_go_on(error, words)}"
    if isinstance(error, OSError | FloatingPointError):
        return str(error)
    return None
