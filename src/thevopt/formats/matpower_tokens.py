"""The words, strings and plain tables of a MATLAB script."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from thevopt.arrays import Floats
from thevopt.errors import InputError, InputWarning
from thevopt.formats.text import quoted

_GAP = re.compile(r"(?:[^\S\n]+|[%#].*|\.\.\..*\n?)*")
_TOKEN = re.compile(
    r"(?P<number>(?:\d+(?:\.(?![*/^]|\.\.)\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?)"
    r"|(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)|(?P<symbol>\.[*/^]|[\s\S])"
)
_IDLE_LINES = re.compile(r"(?:[^\S\n]*(?:[%#].*)?\n)*")
_STRING = re.compile(r"'(?:[^'\n]|'')*'|\"(?:[^\"\n]|\"\")*\"")
_COMMENT = re.compile(r"[%#].*")
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
#: A comma between digits, in a row that also separates numbers by blanks alone.
_DECIMAL_COMMA = re.compile(r"\d[ \t]+-?\d+,\d")


class Tokens:
    """A cursor in the text. `word` is the token under it, and empty at the end."""

    def __init__(self, text: str, path: str | os.PathLike[str]) -> None:
        self.text, self.path = _without_block_comments(text, path), path
        #: The line of each row of the table that was read last.
        self.row_lines: Callable[[int], int] | None = None
        self.start = self.end = 0
        self.line = 1
        self.word, self.kind, self.spaced = "", "", False
        self.advance()

    def advance(self, position: int | None = None) -> str:
        """Move to the next token, or to the first from `position`, and return the one left."""
        left, position = self.word, self.end if position is None else position
        gap = _GAP.match(self.text, position)
        assert gap is not None
        self.line += self.text.count("\n", self.start, gap.end())
        self.start, self.spaced = gap.end(), gap.end() > position
        token = _TOKEN.match(self.text, self.start)
        self.word, self.kind = (token[0], token.lastgroup or "") if token else ("", "")
        self.end = self.start + len(self.word)
        return left

    def take(self, *words: str) -> str:
        return self.advance() if self.word in words else ""

    def expect(self, word: str) -> None:
        if not self.take(word):
            self.fail(f"expected '{word}' but found {self.shown()}")

    def shown(self) -> str:
        return {"": "the end of the file", "\n": "the end of the line"}.get(
            self.word, quoted(self.word)
        )

    def fail(self, cause: str, line: int | None = None) -> NoReturn:
        raise InputError(cause, self.path, line or self.line)

    def skip_idle_lines(self) -> None:
        idle = _IDLE_LINES.match(self.text, self.end)
        self.advance(idle.end() if idle else None)

    def string(self) -> str:
        string = _STRING.match(self.text, self.start) or self.fail("the string does not end")
        quote = self.advance(string.end())
        return string[0][1:-1].replace(2 * quote, quote)

    def plain_table(self) -> Floats | None:
        """Read a table of nothing but numbers at the speed of C, or return None."""
        end = self._closing_bracket()
        body, first = _COMMENT.sub("", self.text[self.end : end]), self.line
        rows = body.replace(",", " ").replace(";", "\n")
        if end < 0 or not rows or rows.isspace():
            return None
        try:
            table = np.loadtxt(rows.split("\n"), ndmin=2, comments=None)
        except ValueError:
            return None
        if "," in body and (comma := _DECIMAL_COMMA.search(body)):
            cause = "a comma separates numbers here, as in MATLAB; write decimals with a point"
            line = first + body.count("\n", 0, comma.start())
            warnings.warn(InputWarning(cause, self.path, line), stacklevel=2)
        self.row_lines = lambda row: first + _line_of_row(body, row)
        self.advance(end + 1)
        return table

    def _closing_bracket(self) -> int:
        """Return the place of the next `]` outside a comment, or -1."""
        text, start = self.text, self.end
        while (end := text.find("]", start)) >= 0:
            comment = _COMMENT.search(text, max(text.rfind("\n", start, end), start), end)
            if comment is None:
                break
            start = text.find("\n", end) + 1 or len(text)
        return end


def _without_block_comments(text: str, path: str | os.PathLike[str]) -> str:
    """Leave only the line ends of `%{ ... %}`, which may be nested."""
    if "%{" not in text and "#{" not in text:
        return text
    parts, depth, start = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{" and not depth:
            parts.append(text[start : mark.start()])
            start = mark.start()
        elif mark[1] == "}" and depth == 1:
            parts.append("\n" * text.count("\n", start, mark.end()))
            start = mark.end()
        depth = max(0, depth + (1 if mark[1] == "{" else -1))
    if depth:
        raise InputError("this block comment does not end", path, 1 + text.count("\n", 0, start))
    return "".join([*parts, text[start:]])


def _line_of_row(body: str, row: int) -> int:
    for offset, line in enumerate(body.replace(",", " ").split("\n")):
        row -= sum(bool(part.strip()) for part in line.split(";"))
        if row < 0:
            return offset
    return 0
