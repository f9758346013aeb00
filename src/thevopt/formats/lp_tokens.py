"""The sections of a CPLEX LP file, and the tokens of each."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass
from functools import cached_property

from thevopt.errors import InputError
from thevopt.formats.text import PathLike

_COMMENT = re.compile(r"\\\*(?:[^\n]*?\*\\|(?:[^\\]|\\(?!\*))*?\*\\)|\\[^\n]*")
_KEYWORDS = {
    "min": r"minimi[sz]e|minimum|min",
    "max": r"maximi[sz]e|maximum|max",
    "constraints": r"subject[ \t]+to|such[ \t]+that|s\.t\.|st\.?",
    "bounds": r"bounds?",
    "general": r"generals?|gen|integers?",
    "binary": r"binary|binaries|bin",
    "lazy": r"lazy[ \t]+constraints",
    "refused": r"semi-continuous|semis?|sos|user[ \t]+cuts|pwl(?:obj)?|general[ \t]+constraints",
    "end": r"end",
}
#: Before these a keyword is a name, as in `end: x >= 1` and `bin <= 4`.
_NAME_GOES_ON = r"(?![ \t]*(?:[:<>=]|free[ \t]*$))"
_HEADER = re.compile(
    r"^[ \t]*(?=[A-Za-z])(?:"
    + "|".join(f"(?P<{kind}>{_KEYWORDS[kind]})" for kind in reversed(_KEYWORDS))
    + r")(?:[ \t]*:[ \t]*$|(?=\s|$)"
    + _NAME_GOES_ON
    + ")",
    re.IGNORECASE | re.MULTILINE,
)
_LETTER = r"[^\s+\-<>=:*^\[\]]"
#: A bracket inside a name, as in `flow[a,-1]`, is told from a quadratic term's by what precedes it.
_TOKEN = re.compile(
    r"[+\-:*^\[\]/]|[<>=]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
    rf"|{_LETTER}+(?:\[[^\s\[\]*^]*\]{_LETTER}*)*"
)


@dataclass(frozen=True)
class Section:
    kind: str
    keyword: str
    text: str
    path: PathLike
    first_line: int

    def tokens(self) -> list[str]:
        """Return the tokens, and then three empty ones so that looking ahead is safe."""
        return [*_TOKEN.findall(self.text), "", "", ""]

    def line(self, token: int) -> int:
        """Return the line of a token, or the last one's for a position beyond it."""
        start = 0
        for match in itertools.islice(_TOKEN.finditer(self.text), token + 1):
            start = match.start()
        return self.first_line + self.text.count("\n", 0, start)

    def shares_line(self, token: int) -> bool:
        """Tell whether a token is on the line of the one before it."""
        return token not in self._line_starts

    @cached_property
    def _line_starts(self) -> set[int]:
        counts = (len(_TOKEN.findall(line)) for line in self.text.split("\n"))
        return set(itertools.accumulate(counts))

    def error(self, cause: str, token: int) -> InputError:
        return InputError(cause, self.path, self.line(token))


def sections(text: str, path: PathLike) -> list[Section]:
    """Cut a file at its keywords. The first section, of kind "", is what precedes them all."""
    text = _COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), text)
    found, kind, keyword, start, line = [], "", "", 0, 1
    for header in _HEADER.finditer(text):
        word = header.lastgroup or ""
        if _is_name(word, kind, header, text):
            continue
        found.append(Section(kind, keyword, text[start : header.start()], path, line))
        line += text.count("\n", start, header.end())
        kind, keyword, start = word, header[word], header.end()
    return [*found, Section(kind, keyword, text[start:], path, line)]


def _is_name(word: str, section: str, header: re.Match[str], text: str) -> bool:
    """Tell a variable that happens to be called `max` or `gen` from a keyword."""
    if word in ("min", "max") or (word == "constraints" and section not in ("min", "max")):
        return section != ""
    if word != "constraints" and header[0].rstrip().endswith(":"):
        return True
    before = text[max(0, header.start() - 200) : header.start()].rstrip()
    end = text.find("\n", header.end())
    after = text[header.end() : end if end >= 0 else len(text)].strip()
    goes_on = word != "constraints" and after[:1] in ("+", "-") and not after[1:2].isalnum()
    return before.endswith(("+", "-")) or (goes_on and word != "bounds")
