"""Errors and warnings that a caller can act on. Their facts are fields, not words to parse."""

from collections.abc import Sequence

__all__ = [
    "ArgumentError",
    "ConvergenceWarning",
    "NormalizerWarning",
    "NotNormalizedError",
    "ResultWarning",
    "UnitsMissingError",
    "WidthError",
]


class _Fields(Exception):
    """Pickles by its fields, whatever its constructor takes, and so crosses processes."""

    def __reduce__(self) -> tuple[object, ...]:
        return _blank, (type(self), *self.args), vars(self)


def _blank(cls: type[Exception], *args: object) -> Exception:
    return cls.__new__(cls, *args)


class ArgumentError(_Fields, ValueError):
    """Bad input. `arguments` names the arguments that are wrong, or that would mend it."""

    def __init__(self, message: str, *arguments: str) -> None:
        super().__init__(message)
        self.arguments = arguments


class WidthError(ArgumentError):
    """The data has `got` neurons where the model has `expected`."""

    def __init__(self, message: str, expected: int, got: int) -> None:
        super().__init__(message)
        self.expected, self.got = expected, got


class UnitsMissingError(ArgumentError):
    """The data lacks the model's units `missing`. It has those in `available`."""

    def __init__(
        self, message: str, missing: Sequence[int | str], available: Sequence[int | str]
    ) -> None:
        super().__init__(message)
        self.missing, self.available = tuple(missing), tuple(available)


class NotNormalizedError(_Fields, RuntimeError):
    """A model has no log Z. `changed` tells whether it had one before it changed."""

    def __init__(self, message: str, changed: bool) -> None:
        super().__init__(message)
        self.changed = changed


class ResultWarning(_Fields, UserWarning):
    """A result may not be what it seems. `arguments` names the arguments that would help."""

    def __init__(self, message: str, *arguments: str) -> None:
        super().__init__(message)
        self.arguments = arguments


class ConvergenceWarning(ResultWarning):
    """A fit did not converge. `report` is its `rp.FitReport`."""

    def __init__(self, message: str, report: object, *arguments: str) -> None:
        super().__init__(message, *arguments)
        self.report = report


class NormalizerWarning(ResultWarning):
    """log Z may be off by more than its stated error."""
