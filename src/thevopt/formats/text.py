"""Reading text in any common compression, encoding and line ending, and writing it atomically."""

from __future__ import annotations

import codecs
import importlib
import io
import math
import os
import stat
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

from thevopt.errors import InputError

PathLike = str | os.PathLike[str]
#: Told a file's path, the bytes read so far and the bytes that it has on disk.
Progress = Callable[[Path, int, int], None]

#: An archive may expand to this many bytes or to this multiple of its size, whichever is more.
#: Models stay far below; a file that would only fill the memory does not.
EXPANSION_BYTES = 1 << 29
EXPANSION_RATIO = 1000

_CHUNK_BYTES = 1 << 20
_COMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_SIGNATURES = {
    "gzip": (b"\x1f\x8b",),
    "bz2": tuple(b"BZh%d%s" % (n, tag) for n in range(1, 10) for tag in (b"1AY&SY", b"\x17rE8P")),
    "lzma": (b"\xfd7zXZ\x00",),
}
_OTHER_ARCHIVES = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "zstd", b"7z\xbc\xaf": "7z"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_progress: ContextVar[Progress | None] = ContextVar("progress", default=None)


def read_text(path: PathLike) -> str:
    """Return a file's text, with "\\n" line ends."""
    return "".join(read_chunks(path))


def read_bytes(path: PathLike) -> bytes:
    """Return a file's content, decompressed."""
    return b"".join(_expanded(path))


def decode(data: bytes, path: PathLike) -> str:
    """Return the text of bytes from a file, with "\\n" line ends."""
    return "".join(_decoded([data, b""], path))


def read_lines(path: PathLike) -> Iterator[str]:
    """Yield a file's lines without their ends, holding little of the file at a time."""
    for chunk in read_chunks(path):
        yield from chunk.removesuffix("\n").split("\n")


def read_chunks(path: PathLike) -> Iterator[str]:
    """Yield a file's text in pieces of whole lines, about a megabyte each."""
    pending: list[str] = []
    for text in _decoded(_expanded(path), path):
        end = text.rfind("\n") + 1
        if end:
            yield "".join([*pending, text[:end]])
            pending.clear()
        pending.append(text[end:])
    # DOS editors end a file with Ctrl-Z.
    if last := "".join(pending).rstrip("\x1a"):
        yield last


def plain_name(path: PathLike) -> Path:
    """Return a path without its compression suffix, if it has one."""
    path = Path(path)
    return path.with_suffix("") if path.suffix.lower() in _COMPRESSORS else path


def file_spellings(name: str) -> list[str]:
    """Return what a file name inside a file may stand for, the name as written first.

    It may come from Windows, and a disk has UTF-8 names even where the locale has not.
    """
    names = [name, name.replace("\\", "/")]
    return list(dict.fromkeys([*names, *(os.fsdecode(each.encode()) for each in names)]))


@contextmanager
def reporting_progress(progress: Progress) -> Iterator[None]:
    """Have every read inside the `with` block call `progress` about once per megabyte."""
    token = _progress.set(progress)
    try:
        yield
    finally:
        _progress.reset(token)


def report_progress(path: PathLike, done: int, size: int) -> None:
    """Tell whoever `reporting_progress` named how far a read has come."""
    if progress := _progress.get():
        progress(Path(path), done, size)


def parse_number(
    word: str, path: PathLike | None = None, line: int | None = None, *, finite: bool = False
) -> float:
    """Read a number, Fortran's `1D3` included. NaN is refused, and with `finite` infinity too."""
    try:
        value = float(word)
    except ValueError:
        try:
            value = float(word.replace("D", "e").replace("d", "e"))
        except ValueError:
            value = math.nan
    if math.isnan(value) or "_" in word:
        raise InputError(f"{quoted(word)} is not a number", path, line)
    if finite and math.isinf(value):
        raise InputError(f"{quoted(word)} is not a finite number", path, line)
    return value


def quoted(word: str) -> str:
    """Quote a piece of a file for a message: shortened, and without control characters."""
    shown = word if len(word) <= 60 else word[:57] + "..."
    return "'" + "".join(c if c.isprintable() else "?" for c in shown) + "'"


@contextmanager
def atomic_writer(path: PathLike, binary: bool = False) -> Iterator[IO[Any]]:
    """Write a file that appears whole or not at all. Its suffix may ask for compression.

    Text is UTF-8 and its line ends are written as given. A pipe or a device is written directly.
    """
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(_replacing(Path(path)))
            if module := _COMPRESSORS.get(Path(path).suffix.lower()):
                stream = stack.enter_context(_compressor(module, stream))
            if not binary:
                stream = io.TextIOWrapper(stream, "utf-8", errors="replace", newline="")
                stack.callback(stream.detach)
            yield stream
    except OSError as error:
        raise InputError(f"cannot be written: {reason(error)}", path) from None


def _compressor(module: str, stream: IO[bytes]) -> Any:
    library = importlib.import_module(module)
    if module == "gzip":
        # The header would otherwise hold the temporary name and the time.
        return library.GzipFile("", "wb", 6, stream, mtime=0)
    return library.open(stream, "wb")


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    if path.exists() and not path.is_file():
        with path.open("wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.part")
    try:
        with temporary.open("xb") as stream:
            if target.exists():
                temporary.chmod(stat.S_IMODE(target.stat().st_mode))
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def reason(error: OSError) -> str:
    """Word a failure of the system for a message."""
    return (error.strerror or str(error)).lower()


def _as_latin1(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error("thevopt.latin-1", _as_latin1)


def _decoder(head: bytes) -> io.IncrementalNewlineDecoder:
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and len(head) >= 4:
        # UTF-16 without a mark: ASCII text has a zero in every other byte.
        zeros = bytes(byte != 0 for byte in head[:4])
        encoding = {b"\1\0\1\0": "utf-16-le", b"\0\1\0\1": "utf-16-be"}.get(zeros)
    errors = "strict" if encoding else "thevopt.latin-1"
    decoder = codecs.getincrementaldecoder(encoding or "utf-8-sig")(errors)
    return io.IncrementalNewlineDecoder(decoder, translate=True)


def _decoded(pieces: Iterable[bytes], path: PathLike) -> Iterator[str]:
    decoder = None
    line = 1
    for data in pieces:
        decoder = decoder or _decoder(data)
        try:
            text = decoder.decode(data, final=not data)
        except UnicodeError:
            raise InputError("is cut short or damaged: it is not valid Unicode", path) from None
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise InputError("holds a zero byte, so it is damaged or not a text file", path, line)
        line += text.count("\n")
        yield text


def _expanded(path: PathLike) -> Iterator[bytes]:
    """Yield a file's bytes, decompressed, and then an empty piece."""
    if "\0" in os.fspath(path):
        raise InputError(f"{quoted(os.fspath(path))} is not a file name")
    try:
        with open(path, "rb") as raw:
            size = os.fstat(raw.fileno()).st_size
            for data in _unpacked(raw, max(EXPANSION_BYTES, EXPANSION_RATIO * size), path):
                if raw.seekable():
                    report_progress(path, raw.tell(), size)
                yield data
    except OSError as error:
        raise InputError(f"cannot be read: {reason(error)}", path) from None
    except UnicodeEncodeError:
        raise InputError("cannot be read: this locale cannot spell its name", path) from None
    yield b""


def _unpacked(raw: io.BufferedReader, limit: int, path: PathLike) -> Iterator[bytes]:
    head = raw.peek(16)
    if head.startswith(b"PK\x03\x04") and Path(path).suffix.lower() == ".npz":
        raise InputError("is not text; a saved equivalent is read by 'thevopt equivalent'", path)
    if kind := _OTHER_ARCHIVES.get(head[:4]):
        raise InputError(f"is a {kind} archive; unpack it, or use .gz, .bz2 or .xz", path)
    module = next((name for name, starts in _SIGNATURES.items() if head.startswith(starts)), None)
    if module is None:
        yield from iter(lambda: raw.read(_CHUNK_BYTES), b"")
        return
    library = importlib.import_module(module)
    damaged = (OSError, zlib.error, getattr(library, "LZMAError", OSError))
    try:
        with library.open(raw, "rb") as stream:
            while data := stream.read(_CHUNK_BYTES):
                if stream.tell() > limit:
                    cause = f"expands to more than {limit >> 20} MB; if that is right, unpack it"
                    raise InputError(cause, path)
                yield data
    except EOFError:
        raise InputError("the compressed file is cut short", path) from None
    except damaged as error:
        raise InputError(f"the compressed file is damaged ({error})", path) from None
