import bz2
import gzip
import lzma
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from thevopt.errors import InputError
from thevopt.formats import text
from thevopt.formats.text import atomic_writer, parse_number, read_lines, read_text

CLEAN = "NAME café\n\n  two words\nlast\n"
PACKERS = [gzip.compress, bz2.compress, lzma.compress]


@pytest.mark.parametrize("pack", [bytes, *PACKERS])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
)
def test_every_spelling_reads_as_the_clean_file(tmp_path, monkeypatch, pack, end, encoding):
    monkeypatch.setattr(text, "_CHUNK_BYTES", 9)
    path = tmp_path / "no-telling-suffix"
    path.write_bytes(pack(CLEAN.replace("\n", end).encode(encoding)))
    assert read_text(path) == CLEAN
    assert list(read_lines(path)) == CLEAN.splitlines()


@given(st.lists(st.text("ab é\t", max_size=30), min_size=1), st.integers(4, 40))
def test_lines_do_not_depend_on_where_chunks_end(tmp_path, monkeypatch, lines, size):
    monkeypatch.setattr(text, "_CHUNK_BYTES", size)
    (tmp_path / "f").write_bytes("\r\n".join([*lines, "end\x1a"]).encode())
    assert list(read_lines(tmp_path / "f")) == [*lines, "end"]


@pytest.mark.parametrize("pack", PACKERS)
def test_a_bad_archive_is_an_input_error(tmp_path, monkeypatch, pack):
    packed = pack("".join(f"line {i}\n" for i in range(5000)).encode())
    path = tmp_path / "f"
    path.write_bytes(packed[: len(packed) // 2])
    with pytest.raises(InputError, match="cut short"):
        read_text(path)
    path.write_bytes(packed[:40] + bytes(50) + packed[90:])
    with pytest.raises(InputError, match=r"damaged|cut short"):
        read_text(path)
    path.write_bytes(packed)
    monkeypatch.setattr(text, "EXPANSION_BYTES", 1000)
    monkeypatch.setattr(text, "EXPANSION_RATIO", 1)
    with pytest.raises(InputError, match="expands to more than"):
        read_text(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "f: cannot be read: no such file"),
        (b"one\ntwo\nthr\0\0", "f:3: holds a zero byte"),
        (b"PK\x03\x04....", "zip archive"),
        ("abc".encode("utf-16")[:-1], "cut short"),
    ],
)
def test_what_is_not_text_is_named(tmp_path, content, message):
    if content is not None:
        (tmp_path / "f").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "f")


def test_progress_rises_to_the_size_on_disk(tmp_path):
    (tmp_path / "f").write_text("a line\n" * 500_000)
    calls = []
    with text.reporting_progress(lambda *call: calls.append(call[1:])):
        read_text(tmp_path / "f")
    read_text(tmp_path / "f")
    assert calls == [(min(k << 20, 3_500_000), 3_500_000) for k in range(1, 5)]


def test_numbers():
    words = ["1D3", "-.5d-1", "+2.", "1E+30", "-inf"]
    assert list(map(parse_number, words)) == [1000.0, -0.05, 2.0, 1e30, -float("inf")]
    for word in ("nan", "NaN", "1_0", "1,5", "d", ""):
        with pytest.raises(InputError, match=r"f:7: .* is not a number"):
            parse_number(word, "f", 7)
    with pytest.raises(InputError, match="not a finite number"):
        parse_number("1e999", finite=True)


@pytest.mark.parametrize(
    ("suffix", "unpack"),
    [("", bytes), (".gz", gzip.decompress), (".BZ2", bz2.decompress), (".xz", lzma.decompress)],
)
def test_a_file_is_written_whole_or_left_alone(tmp_path, suffix, unpack):
    path = tmp_path / f"out{suffix}"
    with atomic_writer(path) as stream:
        stream.write(CLEAN)
    with pytest.raises(KeyboardInterrupt), atomic_writer(path) as stream:
        stream.write("half")
        raise KeyboardInterrupt
    assert unpack(path.read_bytes()).decode() == CLEAN
    assert os.listdir(tmp_path) == [path.name]


def test_writing_keeps_links_and_permissions_and_names_a_missing_folder(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    with atomic_writer(link, binary=True) as stream:
        stream.write(b"new")
    assert (link.is_symlink(), real.read_bytes(), real.stat().st_mode & 0o777) == (
        True,
        b"new",
        0o600,
    )
    with pytest.raises(InputError, match="cannot be written"), atomic_writer(tmp_path / "no/f"):
        pass
