"""The errors and warnings that users are meant to read."""

from collections.abc import Collection


class InputError(ValueError):
    """Bad data, a bad model or a bad option. The message names the cause and the way out."""


class FitWarning(UserWarning):
    """A result was produced, but a check suggests that it should not be trusted as it is."""


def require_count(name: str, value: int, least: int = 1) -> None:
    """Refuse a sample size or the like that is no whole number, or is too small."""
    if not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} is {value!r}. Pass a whole number of at least {least}.")


def require_choice(what: str, value: object, known: Collection[str]) -> None:
    if value not in known:
        raise InputError(f"The {what} {value!r} is unknown. Use one of: {', '.join(known)}.")
