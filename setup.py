"""Builds the C kernel, once per vector unit. The rest of the packaging is in pyproject.toml."""

import platform
from pathlib import Path

from setuptools import Extension, setup

NATIVE = Path("src/thevopt/native")
# No -ffast-math: the pivot guards rely on how NaN compares.
FLAGS = ["-O3", "-g0", "-std=gnu11", "-ffp-contract=fast", "-fopenmp-simd", "-fvisibility=hidden"]


def library(name: str, sources: list[str], *flags: str) -> Extension:
    return Extension(
        f"thevopt.native._{name}",
        [str(NATIVE / source) for source in sources],
        depends=sorted(str(path) for path in NATIVE.glob("*.[ch]")),
        extra_compile_args=[*FLAGS, *flags],
        libraries=["m"],
    )


libraries = [
    library("analysis", ["ordering.c", "residuals.c", "symbolic.c"]),
    library("baseline", ["kernel.c"]),
]
if platform.machine().lower() in ("x86_64", "amd64"):
    libraries += [
        library("avx2", ["kernel_avx2.c"], "-mavx2", "-mfma"),
        library("avx512", ["kernel_avx512.c"], "-mavx512f", "-mavx512dq", "-mfma"),
    ]

setup(ext_modules=libraries)
