"""Signals as requests to stop after the current step, rather than as crashes."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# A launcher and a terminal may each pass on the same key press.
SECONDS_OF_ONE_PRESS = 1.0
# Open MPI's mpirun passes on SIGUSR1 without killing the job.
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGHUP)


class StopRequest:
    """`number` is the signal that this rank received, or 0."""

    def __init__(self) -> None:
        self.number = 0
        self._received = 0.0

    def receive(self, number: int, _frame: FrameType | None) -> None:
        if not self.number:
            self.number, self._received = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._received > SECONDS_OF_ONE_PRESS:
            raise KeyboardInterrupt


@contextmanager
def stop_requests() -> Iterator[StopRequest]:
    """Note the signals instead of dying of them. A second Ctrl-C does interrupt."""
    request = StopRequest()
    numbers = set(STOP_SIGNALS if _may_set_handlers() else ())
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:  # under nohup
        numbers.discard(signal.SIGHUP)
    before = {number: signal.signal(number, request.receive) for number in numbers}
    try:
        yield request
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def reclaim_signals() -> None:
    """Undo PETSc's handlers for the signals that are no crash. Call it once PETSc has loaded.

    They abort the job, even on a closed pipe and under nohup. Python still knows what was before.
    """
    for number in (signal.SIGHUP, signal.SIGPIPE, signal.SIGTERM):
        if _may_set_handlers() and (handler := signal.getsignal(number)) is not None:
            signal.signal(number, handler)


def _may_set_handlers() -> bool:
    return threading.current_thread() is threading.main_thread()
