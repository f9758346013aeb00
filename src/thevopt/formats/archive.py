"""Reading NumPy archives that may be damaged. Nothing in them is unpickled."""

from __future__ import annotations

import zipfile
from typing import IO

import numpy as np

from thevopt.formats.text import EXPANSION_BYTES, EXPANSION_RATIO


def read_archive(stream: IO[bytes]) -> dict[str, np.ndarray]:
    """Return the arrays by name, or raise `ValueError` with the cause."""
    try:
        limit = max(EXPANSION_BYTES, EXPANSION_RATIO * stream.seek(0, 2))
        with zipfile.ZipFile(stream) as archive:
            # A member is never unpacked beyond its declared size, and an array's memory is
            # touched only as far as there is data for it.
            if sum(member.file_size for member in archive.infolist()) > limit:
                raise ValueError(f"it expands to more than {limit >> 20} MB")
            return {
                name.removesuffix(".npy"): np.lib.format.read_array(
                    archive.open(name), allow_pickle=False
                )
                for name in archive.namelist()
            }
    except Exception as error:  # zipfile, its codecs and NumPy's header parser each have their own.
        raise ValueError(str(error).split("\n")[0][:100] or type(error).__name__) from None
