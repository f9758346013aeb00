"""The error and the warning that a user's input can cause."""

from __future__ import annotations

import os
from collections.abc import Iterable


def _located(cause: str, path: str | os.PathLike[str] | None, line: int | None) -> str:
    if path is None:
        return cause
    return f"{os.fspath(path)}: {cause}" if line is None else f"{os.fspath(path)}:{line}: {cause}"


class InputError(ValueError):
    """A mistake in a file, a model or an option. It reads `path:line: cause`."""

    def __init__(
        self, cause: str, path: str | os.PathLike[str] | None = None, line: int | None = None
    ) -> None:
        super().__init__(_located(cause, path, line))


class InputWarning(UserWarning):
    """Input that was accepted, though it may not mean what its author intended."""

    def __init__(
        self, cause: str, path: str | os.PathLike[str] | None = None, line: int | None = None
    ) -> None:
        super().__init__(_located(cause, path, line))


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " (did you mean 'X'?)" for the nearest known word, or nothing."""
    import difflib

    nearest = difflib.get_close_matches(word, list(known), n=1, cutoff=0.7)
    return f" (did you mean '{nearest[0]}'?)" if nearest else ""
