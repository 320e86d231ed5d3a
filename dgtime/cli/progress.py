"""How far a run has come."""

import logging
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from dgtime.cli.console import is_terminal, say

TERMINAL_SECONDS = 0.1
SHORTEST_LOG_SECONDS, LONGEST_LOG_SECONDS = 1, 60
QUIET_SECONDS = 3  # a shorter set-up shows nothing
# What a set-up is doing, by the innermost of these modules that is running.
STAGES = {
    "dgtime.spatial.jit": "compiling forms, which later runs will reuse",
    "dgtime.spatial.solvers": "preparing the solver",
    "dgtime.spatial.projection": "projecting the data",
    "dgtime.spatial.operators": "assembling matrices",
    "dgtime.solvers": "preparing the solver",
    "dgtime.checkpoints": "reading the checkpoint",
    "dgtime.meshes": "building the mesh",
    "dgtime.case": "checking the case on the mesh",
}


class Progress:
    """On a terminal, one line that changes. In a log or under mpirun, ever rarer lines."""

    def __init__(self, end: float, steps: int | None, label: str = "") -> None:
        self._end, self._steps, self._label = end, steps, label
        self._terminal = is_terminal()
        self._began = self._due = time.monotonic()
        self._latest: tuple[int, float] | None = None
        self._line_is_open = False

    def update(self, step: int, t: float) -> None:
        self._latest = step, t
        if time.monotonic() >= self._due:
            self._show()

    def close(self) -> None:
        self._show()
        if self._line_is_open:
            say()
            self._line_is_open = False

    def _show(self) -> None:
        if self._latest is None:
            return
        (step, t), self._latest = self._latest, None
        elapsed = time.monotonic() - self._began
        number = f"{step:,}" if self._steps is None else f"{step:,} of {self._steps:,}"
        line = f"  {self._label}step {number}, t = {t:.4g} of {self._end:.4g}, {elapsed:.1f} s"
        if self._terminal:
            say(f"\r{line:<60}", end="")
            self._line_is_open = True
            pause = TERMINAL_SECONDS
        else:
            say(line)
            pause = min(max(elapsed / 4, SHORTEST_LOG_SECONDS), LONGEST_LOG_SECONDS)
        self._due = time.monotonic() + pause


@contextmanager
def setting_up() -> Iterator[None]:
    """Ever rarer lines on what the body is doing, from a thread.

    DOLFINx holds up that thread while it builds a mesh, so a large mesh announces itself first.
    """
    began, done, worker = time.monotonic(), threading.Event(), threading.get_ident()

    def watch() -> None:
        pause: float = QUIET_SECONDS
        while not done.wait(pause):
            elapsed = time.monotonic() - began
            say(f"  {_stage(worker)}, {elapsed:.0f} s")
            pause = min(max(elapsed / 2, QUIET_SECONDS), LONGEST_LOG_SECONDS)

    log, announcer = logging.getLogger("dgtime.meshes"), _Announcer()
    watcher, level = threading.Thread(target=watch, daemon=True), log.level
    log.addHandler(announcer)
    log.setLevel(logging.INFO)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
        log.removeHandler(announcer)
        log.setLevel(level)


class _Announcer(logging.Handler):
    _last = ""

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() != self._last:
            self._last = record.getMessage()
            say(self._last)


def _stage(thread: int) -> str:
    for frame, _ in traceback.walk_stack(sys._current_frames()[thread]):
        for module, stage in STAGES.items():
            if frame.f_globals.get("__name__", "").startswith(module):
                return stage
    return "setting up"
