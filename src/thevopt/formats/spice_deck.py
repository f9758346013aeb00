"""A netlist's text as cards: comments dropped, lines joined, files included, subcircuits nested."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from thevopt.errors import InputError, InputWarning, suggestion
from thevopt.formats.text import file_spellings, quoted, read_text

_COMMENT = re.compile(r"(?:;|(?<!\S)\$|(?<!\S)//).*")
_CONTINUATION = re.compile(r"\n[^\S\n]*\+")
#: The start of a line that is a command. A pattern with a leading literal is searched fastest.
_COMMAND = re.compile(r"\n[^\S\n]*\.[^\n]*")
_WORD = re.compile(r"""\{(?:[^{}]|\{[^{}]*\})*\}|'[^']*'|"[^"]*"|=|[^\s=(),]+""")
_FILE_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|(\S+)""")
_ELEMENT = re.compile(
    r"\s*(?:[rviclefgh]\S*\s+\S+\s+\S+\s+(?:dc\s+|r=)?[-+.]?\d|\.(?!title)\w)", re.I
)
#: How deep subcircuits may be defined, or used, inside each other.
MAXIMUM_NESTING = 100
_MAXIMUM_INCLUDE_DEPTH = 50
#: Files that each include the next one twice would take for ever to read.
_MAXIMUM_INCLUSIONS = 1000
_BRANCHING = {".if", ".elseif", ".else", ".endif"}
#: Commands that choose analyses or output, and leave the operating point as it is.
_IGNORED = {
    *(".op", ".dc", ".ac", ".tran", ".noise", ".tf", ".sens", ".pz", ".disto", ".four", ".sp"),
    *(".pss", ".print", ".plot", ".probe", ".save", ".meas", ".measure", ".width", ".title"),
    *(".ic", ".nodeset", ".csparam", ".backanno", ".protect", ".unprotect", ".endl"),
}


@dataclass(frozen=True)
class Card:
    """One statement, and where it starts."""

    text: str
    path: Path
    line: int

    def words(self) -> list[str]:
        """Split at blanks, commas and parentheses. `=` and a quoted expression are one word."""
        return _WORD.findall(self.text)

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.path, self.line)

    def warn(self, cause: str) -> None:
        warnings.warn(InputWarning(cause, self.path, self.line), stacklevel=2)


@dataclass(frozen=True)
class Elements:
    """Consecutive lines without a command. Some may be blank or comments."""

    text: str
    path: Path
    first_line: int

    def cards(self) -> Iterator[Card]:
        for line, text in enumerate(self.text.split("\n"), self.first_line):
            if text.lstrip()[:1] not in ("", "*"):
                yield Card(text, self.path, line)


@dataclass(eq=False)
class Definition:
    """The top level of a netlist, or one `.subckt`."""

    header: Card | None = None
    parent: Definition | None = None
    #: Elements, and the `.if` commands between them.
    body: list[Elements | Card] = field(default_factory=list)
    #: `.param`, `.func`, `.model`, `.global`, `.temp` and `.options`.
    settings: list[Card] = field(default_factory=list)
    subcircuits: dict[str, Definition] = field(default_factory=dict)

    def enclosing(self) -> Iterator[Definition]:
        """Yield this definition and then those around it, whose subcircuits it sees."""
        definition: Definition | None = self
        while definition is not None:
            yield definition
            definition = definition.parent

    def subcircuit(self, name: str) -> Definition | None:
        known = (each.subcircuits.get(name.lower()) for each in self.enclosing())
        return next(filter(None, known), None)


def keyword(card: Card) -> str:
    return re.split(r"[\s(]", card.text, maxsplit=1)[0].lower()


def read_deck(paths: Sequence[Path]) -> Definition:
    """Read a netlist. Files after the first have no title, as if they were included."""
    top = current = Definition()
    conditions = 0
    for index, path in enumerate(paths):
        pieces = _main_file(path) if index == 0 else _expanded(_pieces(read_text(path), path), ())
        for piece in pieces:
            if isinstance(piece, Elements):
                current.body.append(piece)
                continue
            conditions += {".if": 1, ".endif": -1}.get(keyword(piece), 0)
            if conditions and keyword(piece) not in _BRANCHING | _IGNORED:
                raise piece.error(f"{keyword(piece)} is not supported between .if and .endif")
            current = _file_command(piece, current)
    if current.header is not None:
        raise current.header.error("this .subckt has no .ends; the file may be cut short")
    return top


def _file_command(card: Card, current: Definition) -> Definition:
    """Put a command where it belongs, and return the definition that is open after it."""
    command = keyword(card)
    if command == ".subckt":
        if len(card.words()) < 2:
            raise card.error(".subckt needs a name")
        if len(list(current.enclosing())) > MAXIMUM_NESTING:
            raise card.error(f"definitions are nested more than {MAXIMUM_NESTING} deep")
        name, inner = card.words()[1], Definition(card, current)
        if current.subcircuits.setdefault(name.lower(), inner) is not inner:
            card.warn(f"subcircuit {quoted(name)} is defined again; the first definition is used")
        return inner
    if command == ".ends":
        if current.parent is None:
            raise card.error(".ends has no .subckt")
        return current.parent
    if command in _BRANCHING:
        current.body.append(card)
    elif command in (".param", ".func", ".model", ".global", ".temp") or command.startswith(".opt"):
        current.settings.append(card)
    elif command not in _IGNORED and command != ".end":
        raise card.error(f"the command {quoted(command)} is not supported")
    return current


def _main_file(path: Path) -> Iterator[Elements | Card]:
    title, _, rest = read_text(path).partition("\n")
    if _ELEMENT.match(title):
        cause = (
            f"the first line is the title, so {quoted(title.strip())} is not part of the circuit"
        )
        warnings.warn(InputWarning(cause, path, 1), stacklevel=2)
    pieces = list(_pieces("\n" + rest, path))
    ends = [i for i, p in enumerate(pieces) if isinstance(p, Card) and keyword(p) == ".end"]
    if ends and any(map(_has_content, pieces[ends[0] + 1 :])):
        last = pieces[ends[0]]
        assert isinstance(last, Card)
        last.warn("the lines after .end are ignored")
    yield from _expanded(iter(pieces[: ends[0]] if ends else pieces), (path.resolve(),))
    if not ends:
        warnings.warn(InputWarning("has no .end line, so it may be cut short", path), stacklevel=2)


def _has_content(piece: Elements | Card) -> bool:
    if isinstance(piece, Card):
        return keyword(piece) != ".end"
    return any(piece.cards())


def _pieces(text: str, path: Path) -> Iterator[Elements | Card]:
    """Cut a file at its commands, and leave out `.control` sections."""
    if ";" in text or "$" in text or "//" in text:
        text = _COMMENT.sub("", text)
    text = "\n" + text
    if "+" in text and _CONTINUATION.search(text):
        text = _joined(text, path)
    control: Card | None = None
    start, line = 0, 1
    for match in (*_COMMAND.finditer(text), None):
        end = match.start() if match else len(text)
        run = Elements(text[start + 1 : end], path, line)
        if control is None:
            yield run
        elif any(each.text.lower().lstrip().startswith("alter") for each in run.cards()):
            control.warn("this .control section is not run, so its alter commands have no effect")
        if match is None:
            break
        card = Card(match[0].strip(), path, line + text.count("\n", start, end))
        start, line = match.end(), card.line + 1
        if keyword(card) in (".control", ".endc"):
            control = card if keyword(card) == ".control" else None
        elif control is None:
            yield card
    if control is not None:
        raise control.error("this .control has no .endc; the file may be cut short")


def _joined(text: str, path: Path) -> str:
    """Move each `+` line up to its card. Blank lines stay behind, to keep the numbering."""
    lines = text.split("\n")
    tails: dict[int, list[str]] = {}
    last = None
    for index, line in enumerate(lines):
        stripped = line.lstrip()
        if stripped.startswith("+"):
            if last is None:
                raise InputError("this + line has no line to continue", path, index)
            tails.setdefault(last, []).append(stripped[1:])
            lines[index] = ""
        elif stripped and stripped[0] != "*":
            last = index
    for index, tail in tails.items():
        lines[index] = " ".join([lines[index], *tail])
    return "\n".join(lines)


def _expanded(
    pieces: Iterator[Elements | Card], open_files: tuple, uses: dict | None = None
) -> Iterator[Elements | Card]:
    """Replace `.include` and `.lib` by what they name."""
    uses = {} if uses is None else uses
    for piece in pieces:
        command = keyword(piece) if isinstance(piece, Card) else ""
        if isinstance(piece, Elements) or command not in (".include", ".inc", ".incl", ".lib"):
            yield piece
            continue
        names = _file_words(piece)
        if not 1 <= len(names) <= (2 if command == ".lib" else 1):
            raise piece.error(f"{command} needs a file name; quote a name that has blanks")
        path = _find(names[0], piece)
        section = names[1].lower() if len(names) == 2 else None
        key = path.resolve() if section is None else (path.resolve(), section)
        if key in open_files:
            raise piece.error(f"{quoted(names[0])} includes itself")
        if len(open_files) > _MAXIMUM_INCLUDE_DEPTH:
            raise piece.error(f"includes are nested more than {_MAXIMUM_INCLUDE_DEPTH} deep")
        uses[key] = uses.get(key, 0) + 1
        if uses[key] > _MAXIMUM_INCLUSIONS:
            cause = f"{quoted(names[0])} is included more than {_MAXIMUM_INCLUSIONS:,} times"
            raise piece.error(cause)
        inner = _pieces(read_text(path), path)
        if section is not None:
            inner = _section(inner, section, piece)
        yield from _expanded(inner, (*open_files, key), uses)


def _file_words(card: Card) -> list[str]:
    return ["".join(groups) for groups in _FILE_WORD.findall(card.text)[1:]]


def _find(name: str, card: Card) -> Path:
    """Look beside the including file, and then in the working directory."""
    for spelling in file_spellings(name):
        for folder in (card.path.parent, Path()):
            try:
                path = folder / Path(spelling).expanduser()
                if path.is_file():
                    return path
            except (OSError, RuntimeError):
                continue
    raise card.error(f"there is no file {quoted(name)}")


def _section(
    pieces: Iterator[Elements | Card], name: str, asker: Card
) -> Iterator[Elements | Card]:
    sections = []
    for piece in pieces:
        if isinstance(piece, Card) and keyword(piece) == ".lib" and len(_file_words(piece)) == 1:
            sections.append(_file_words(piece)[0].lower())
            if sections[-1] == name:
                for inner in pieces:
                    if isinstance(inner, Card) and keyword(inner) == ".endl":
                        return
                    yield inner
                raise piece.error("this .lib section has no .endl; the file may be cut short")
    raise asker.error(f"the library has no section {quoted(name)}{suggestion(name, sections)}")
