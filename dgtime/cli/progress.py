"""How far a run has come."""

import time

from dgtime.cli.console import is_terminal, say

TERMINAL_SECONDS = 0.1
SHORTEST_LOG_SECONDS, LONGEST_LOG_SECONDS = 1, 60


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
