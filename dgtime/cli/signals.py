"""SIGTERM and Ctrl-C as requests to stop after the current step."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# A launcher and a terminal may each pass on the same key press.
SECONDS_OF_ONE_PRESS = 1.0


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
    # SIGUSR1 is the one that Open MPI's mpirun passes on without killing the job.
    numbers = [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {number: signal.signal(number, request.receive) for number in numbers}
    try:
        yield request
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
