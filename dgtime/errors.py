"""The ways in which dgtime fails. Each is raised on every rank."""


class InputError(ValueError):
    """The problem, the grid or a setting is wrong. The message starts with its name."""


class SolveError(RuntimeError):
    """The run cannot go on. The message gives the cause and the time."""


class StepFailure(SolveError):
    """A failure that a shorter step may avoid."""
