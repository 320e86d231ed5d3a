"""The ways in which dgtime fails. Each is raised on every rank."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager


class InputError(ValueError):
    """The problem, the grid or a setting is wrong. The message starts with its name."""

    subject: str | None = None  # that name, such as "terms[1]", if it is an argument's

    @classmethod
    def about(cls, subject: str, complaint: str) -> "InputError":
        """The error "<subject> <complaint>", whose subject a caller may know by another name."""
        error = cls(f"{subject} {complaint}")
        error.subject = subject
        return error

    def renamed(self, names: Mapping[str, str]) -> "InputError":
        """The error with another name for its subject, or for the list that holds the subject."""
        if self.subject is None:
            return self
        whole, bracket, index = self.subject.partition("[")
        subject = names.get(self.subject, names.get(whole, whole) + bracket + index)
        return self.about(subject, str(self).removeprefix(f"{self.subject} "))


@contextmanager
def found_in(place: object) -> Iterator[None]:
    """Meanwhile, put this file or key in front of any InputError's message."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


class SolveError(RuntimeError):
    """The run cannot go on. The message gives the cause and the time."""


class StepFailure(SolveError):
    """A failure that a shorter step may avoid."""
