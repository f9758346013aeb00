"""Cutting a file into shares."""

import bz2
import gzip
import lzma

import pytest

from thevopt.errors import InputError
from thevopt.formats import shares, text

TEXT = "".join(f" row{k * 7919 % 1009} {'é' * (k % 3)}\n" for k in range(300)) + "end"
FORMS = {
    "plain": TEXT.encode(),
    "latin-1": TEXT.encode("latin-1"),
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "windows": TEXT.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac": TEXT.replace("\n", "\r").encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode(), preset=0),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("piece", [100, 1 << 20])
def test_the_shares_are_whole_lines_and_make_the_text(tmp_path, monkeypatch, form, piece):
    monkeypatch.setattr(text, "_CHUNK_BYTES", piece)
    monkeypatch.setattr(shares, "_PIECE_BYTES", piece)
    (path := tmp_path / "file").write_bytes(FORMS[form])
    for count in (2, 5, 31):
        parts = [list(shares.read_share(path, share, count)) for share in range(count)]
        chunks = [chunk for part in parts for chunk in part]
        assert "".join(chunks) == TEXT
        assert all(chunk.endswith("\n") for chunk in chunks[:-1])
        if piece > len(TEXT):
            assert max(len("".join(part)) for part in parts) < len(TEXT) / count + 60


def test_damage_in_a_late_share_has_its_line_in_the_file(tmp_path):
    (path := tmp_path / "file").write_text("good\n" * 99 + "b\0d\n")
    with pytest.raises(InputError, match="file:100: holds a zero byte"):
        list(shares.read_share(path, 3, 4))
