"""The lines of MPS and SMPS files, split into fields and handled many at a time."""

from __future__ import annotations

import itertools
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError, InputWarning, suggestion
from thevopt.formats.text import PathLike, parse_number, quoted, read_chunks, read_lines
from thevopt.formats.words import Words

T = TypeVar("T")

#: The six fields of the fixed format, and the columns between them, counted from 0.
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 37), (39, 47), (49, 72))
_FIXED_GAPS = (0, 3, 12, 13, 22, 23, 37, 38, 47, 48)
#: Looking for the nearest of more names than this would keep the user waiting.
_MOST_SUGGESTIONS = 20_000


class CardError(InputError):
    """An error that remembers its line."""

    line = 0


@dataclass
class Source:
    """A file being read, in the free or the fixed format, and the warnings it has earned."""

    path: PathLike
    fixed: bool = False
    first_line: str = ""
    notes: dict[str, InputWarning] = field(default_factory=dict)

    def error(self, cause: str, line: int) -> CardError:
        error = CardError(cause, self.path, int(line))
        error.line = int(line)
        return error

    def warn(self, kind: str, cause: str, line: int | None) -> None:
        """Note a warning, unless the file has had one of its kind."""
        self.notes.setdefault(kind, InputWarning(cause, self.path, line and int(line)))


@dataclass(frozen=True, eq=False)
class Header:
    """The line that opens a section."""

    keyword: str
    arguments: list[str]
    line: int


@dataclass
class Place:
    """How far a file has been read: the lines, the section in force, and whether ENDATA came."""

    lines: int = 0
    header: Header | None = None
    ended: bool = False

    def require_end(self, source: Source) -> None:
        if self.header is None:
            raise InputError("the file is empty", source.path)
        if not self.ended:
            raise source.error("the file ends without ENDATA, so it may be cut short", self.lines)


@dataclass(frozen=True)
class Cards:
    """Some data lines of a file. Field `k` of card `i` is `words[first[i] + k]`."""

    source: Source
    words: Words
    first: Integers
    count: Integers
    line: Integers

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, which: slice | Integers | Flags) -> Cards:
        return replace(
            self, first=self.first[which], count=self.count[which], line=self.line[which]
        )

    def column(self, k: int | Integers) -> list[str]:
        """Return one field of every card."""
        return self.words.strings(self.first + k)

    def condensed(self, k: int | Integers) -> tuple[list[str], Integers]:
        """Return one field's words, mostly without repeats, and each card's place among them."""
        return self.words.condensed(self.first + k)

    def fields(self, card: int) -> list[str]:
        return self.words.strings(self.first[card] + np.arange(self.count[card]))

    def skipping(self, fields: int | Integers) -> Cards:
        return replace(self, first=self.first + fields, count=self.count - fields)

    def pairs(self) -> tuple[Cards, Integers]:
        """Cut the cards into cards of two fields, and return the card that each came from."""
        halves = self.count // 2
        origin = np.repeat(np.arange(len(self)), halves)
        within = np.arange(len(origin)) - (np.cumsum(halves) - halves)[origin]
        first = self.first[origin] + 2 * within
        count = np.full(len(origin), 2)
        return replace(self, first=first, count=count, line=self.line[origin]), origin

    def require(self, good: Flags, cause: str | Callable[[list[str]], str]) -> None:
        """Raise an error at the first card that is not good. `cause` may use its fields."""
        if not good.all():
            card = int(np.argmin(good))
            text = cause if isinstance(cause, str) else cause(self.fields(card))
            raise self.source.error(text, self.line[card])

    def expect(self, good: Flags, form: str) -> None:
        self.require(good, lambda fields: f"expected {form}, but found {quoted(' '.join(fields))}")

    def find(self, k: int | Integers, index: Mapping[str, int], missing: int = -1) -> Integers:
        """Look a field up."""
        words, places = self.condensed(k)
        found = map(index.get, words, itertools.repeat(missing))
        return np.fromiter(found, np.int64, len(words))[places]

    def lookup(self, k: int, index: Mapping[str, int], what: str, where: str) -> Integers:
        """Look up a field that must name something that was defined `where`."""
        found = self.find(k, index)
        self.require(found >= 0, lambda fields: undefined(what, fields[k], where, index))
        return found

    def numbers(self, k: int | Integers, finite: bool = True) -> Floats:
        words, places = self.condensed(k)
        try:
            values = np.fromiter(map(float, words), np.float64, len(words))
            good = np.isfinite(values) if finite else ~np.isnan(values)
            if good.all() and "_" not in "".join(words):
                return values[places]
        except ValueError:
            values = np.zeros(len(words))
        for place, word in enumerate(words):
            try:
                values[place] = parse_number(word, finite=finite)
            except InputError as error:
                raise self.source.error(str(error), self.line[places == place][0]) from None
        return values[places]


def undefined(what: str, name: str, where: str, known: Collection[str]) -> str:
    hint = suggestion(name[:200], known) if len(known) <= _MOST_SUGGESTIONS else ""
    return f"{what} {quoted(name)} is not in {where}{hint}"


def any_case(index: Mapping[str, int]) -> dict[str, int]:
    """Return an index of short keywords that finds them in any letter case."""
    return {
        "".join(letters): value
        for word, value in index.items()
        for letters in itertools.product(*({c.lower(), c.upper()} for c in word))
    }


def parse_either_format(path: PathLike, parse: Callable[[Source], T]) -> T:
    """Parse a file as free format, or by columns if its names turn out to hold spaces."""
    source = Source(path)
    try:
        parsed = parse(source)
    except CardError as free_error:
        if not os.path.isfile(path):
            # A pipe cannot be read again.
            raise
        line = next(itertools.islice(read_lines(path), free_error.line - 1, None), "")
        if _fixed_fields(line) == line.split() and not line.startswith(" " * 14):
            raise
        source = Source(path, fixed=True)
        try:
            parsed = parse(source)
        except CardError as fixed_error:
            raise max(free_error, fixed_error, key=lambda error: error.line) from None
    for note in source.notes.values():
        warnings.warn(note, stacklevel=2)
    return parsed


def sections(
    source: Source, keywords: Collection[str], bare_words: bool = False
) -> Iterator[tuple[Header, Cards]]:
    """Yield each section's cards, in one or more pieces. The file must have an ENDATA line.

    A single word in column 1 must be a keyword, unless `bare_words` allows it as data.
    """
    place = Place()
    yield from sections_from(place, source, read_chunks(source.path), keywords, bare_words)
    place.require_end(source)


def sections_from(
    place: Place,
    source: Source,
    chunks: Iterable[str],
    keywords: Collection[str],
    bare_words: bool = False,
) -> Iterator[tuple[Header, Cards]]:
    """Like `sections`, for the lines that follow a place. It moves the place past them."""
    for cards, flush, lines in _pieces(source, chunks, place.lines):
        place.lines = lines
        cuts = [-1, *_header_cards(cards, flush, keywords, place.ended or bare_words), len(cards)]
        for start, stop in itertools.pairwise(cuts):
            if start >= 0:
                keyword, *arguments = cards.fields(start)
                place.header = Header(keyword.upper(), arguments, int(cards.line[start]))
                place.ended = place.ended or place.header.keyword == "ENDATA"
            body = cards[start + 1 : stop]
            if place.header is not None:
                yield place.header, body
            else:
                body.expect(np.zeros(len(body), bool), f"a section such as {next(iter(keywords))}")


def _header_cards(cards: Cards, flush: Flags, keywords: Collection[str], lax: bool) -> list[int]:
    """Find the headers. Free files may start data in column 1 too, and name a row RHS."""
    candidates = np.flatnonzero(flush | (cards.count == 1))
    found = []
    for card, word in zip(candidates.tolist(), cards[candidates].column(0), strict=True):
        if word.upper() in keywords:
            last = cards.fields(card)[-1]
            titled = word.upper() in ("NAME", "TIME", "STOCH")
            if titled or cards.count[card] <= 2 or last[0].isalpha():
                found.append(card)
                lax = lax or word.upper() == "ENDATA"
        elif flush[card] and cards.count[card] == 1 and not (lax or _is_sense(word)):
            cause = f"{quoted(word)} is not a section{suggestion(word.upper()[:40], keywords)}"
            raise cards.source.error(cause, cards.line[card])
    return found


def _is_sense(word: str) -> bool:
    return word[:3].upper() in ("MIN", "MAX")


def _pieces(source: Source, chunks: Iterable[str], done: int) -> Iterator[tuple[Cards, Flags, int]]:
    """Yield each chunk's cards, whether each starts in column 1, and its last line's number."""
    for chunk in chunks:
        text = chunk if chunk.endswith("\n") else chunk + "\n"
        if not done:
            source.first_line = text[: text.index("\n")].strip()
        encoded = text.encode()
        data = np.frombuffer(encoded, np.uint8)
        starts = np.concatenate([[0], np.flatnonzero(data == ord("\n"))[:-1] + 1])
        if source.fixed or not text.isascii() or _has_remarks(text):
            lines = list(
                map(_fixed_fields if source.fixed else _free_fields, text.split("\n")[:-1])
            )
            words = Words.of(list(itertools.chain.from_iterable(lines)))
            first = np.cumsum([0, *map(len, lines)])
        else:
            words = Words.split(encoded)
            first = np.append(np.searchsorted(words.starts, starts), len(words.starts))
        count = np.diff(first)
        kept = np.flatnonzero((count > 0) & (data[starts] != ord("*")))
        cards = Cards(source, words, first[kept], count[kept], done + 1 + kept)
        done += len(starts)
        yield cards, data[starts[kept]] > ord(" "), done


def _has_remarks(text: str) -> bool:
    """Tell whether there may be a comment that does not start in column 1."""
    return any(mark in text and re.search(rf"[ \t]\{mark}\s", text) for mark in "$*")


def _free_fields(line: str) -> list[str]:
    fields = line.split()
    if fields[:1] == ["*"]:
        return []
    return fields[: fields.index("$")] if "$" in fields else fields


def _fixed_fields(line: str) -> list[str]:
    """Return the fields that are not blank. A line that ignores the columns is split at spaces."""
    for start in (14, 39):
        if line[start - 1 : start + 1] == " $":
            line = line[:start]
    if "\t" in line or any(line[gap : gap + 1].strip() for gap in _FIXED_GAPS):
        return _free_fields(line)
    return [word for start, stop in _FIXED_FIELDS if (word := line[start:stop].strip())]
