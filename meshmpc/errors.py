"""Errors that say whose fault it is."""


class InputError(ValueError):
    """The user's input is wrong. The message names the place and the cause. Exit status 2."""

    def __init__(self, place: object, cause: str) -> None:
        super().__init__(place, cause)
        self.place, self.cause = str(place), cause

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}"

    def within(self, source: object) -> "InputError":
        return InputError(f"{source}, {self.place}" if self.place else source, self.cause)


class RunError(RuntimeError):
    """The input was accepted, but the work could not be finished. Exit status 1."""


class DivergedError(RunError):
    """Training diverged. The run folder holds the last good policy."""
