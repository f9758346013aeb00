#!/usr/bin/env bash
# Makes a virtual environment with thevopt, MPI and PETSc. docs/install.md describes the choices.
# Usage: [PYTHON=...] [VENV=.venv] scripts/setup.sh [EXTRAS]
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/debian.sh

venv=${VENV:-.venv}
extras=${1:-plot}
pip=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check)
debian_packages=(build-essential libopenblas0-pthread openmpi-bin python3-dev python3-mpi4py
    python3-petsc4py python3-petsc4py-real python3-scipy python3-venv)

# Succeeds for a Python that can make a virtual environment and compile the kernel.
can_build() {
    command -v "${CC:-cc}" >/dev/null && "$1" - 2>/dev/null <<'END'
import ensurepip, os, sys, sysconfig
header = os.path.join(sysconfig.get_path("include"), "Python.h")
sys.exit(sys.version_info < (3, 10) or not os.path.exists(header))
END
}

# Succeeds for a Python that has mpi4py and petsc4py. Debian's petsc4py is on no path by default.
has_petsc() {
    "$1" - 2>/dev/null <<'END'
import glob, importlib.util, sys
found = importlib.util.find_spec
debian = sys.base_prefix == "/usr" and glob.glob("/usr/lib/petscdir/*/*-real/lib/python3/*/petsc4py")
sys.exit(not (found("mpi4py") and (found("petsc4py") or debian)))
END
}

# Prints the first Python that passes all the given tests. The one on PATH may be pyenv's or
# conda's, which cannot see the system's packages.
find_python() {
    local python test
    for python in ${PYTHON:-python3 /usr/bin/python3}; do
        # A virtual environment inherits from the interpreter beneath another, not from that one.
        python=$("$python" -c 'import sys; print(sys._base_executable)' 2>/dev/null) || continue
        for test in "$@"; do "$test" "$python" || continue 2; done
        echo "$python"
        return
    done
    return 1
}

petsc_version() {
    awk '$2 ~ /^PETSC_VERSION_(MAJOR|MINOR)$/ { printf "%s.", $3 }' \
        "$PETSC_DIR/include/petscversion.h"
}

new_environment() {
    local python
    python=$(find_python can_build) || {
        echo "thevopt needs a C compiler, and Python 3.10 or newer with its headers and venv." >&2
        echo "On Debian, as root: apt-get install ${debian_packages[*]}" >&2
        exit 1
    }
    "$python" -m venv "$venv"
}

create() {
    local python
    if python=$(find_python can_build has_petsc) && command -v mpiexec >/dev/null; then
        echo "Using the MPI and PETSc of $python"
        "$python" -m venv --system-site-packages "$venv"
    elif command -v mpicc >/dev/null && [ -f "${PETSC_DIR:-}/include/petscversion.h" ]; then
        echo "Building mpi4py and petsc4py for $(command -v mpicc) and $PETSC_DIR"
        new_environment
        "${pip[@]}" --no-cache-dir --no-binary mpi4py mpi4py
        # petsc4py must match PETSc's release, and those before 3.20 need an older Cython and NumPy.
        local tools=(cython numpy setuptools wheel)
        [ "$(petsc_version | cut -d. -f2)" -ge 20 ] || tools=('cython<3' 'numpy<2' 'setuptools<66' wheel)
        "${pip[@]}" "${tools[@]}"
        "${pip[@]}" --no-cache-dir --no-build-isolation --no-deps "petsc4py==$(petsc_version)*"
    elif [ -z "${PYTHON:-}" ] && apt_install "${debian_packages[@]}"; then
        /usr/bin/python3 -m venv --system-site-packages "$venv"
    else
        echo "No PETSc was found and apt cannot be used, so GMRES and MUMPS will be missing."
        new_environment
        if command -v mpicc >/dev/null; then
            "${pip[@]}" --no-cache-dir --no-binary mpi4py mpi4py
        elif ! command -v mpiexec >/dev/null; then
            "${pip[@]}" mpich
        fi
    fi
}

if ! "$venv/bin/python" -c 'import pip' 2>/dev/null || [ -e "$venv/unfinished" ]; then
    mkdir -p "$venv"
    touch "$venv/unfinished"
    create
    rm "$venv/unfinished"
fi
# Modules that were compiled for NumPy 1, as Debian 12's petsc4py was, cannot load NumPy 2.
numpy=$("$venv/bin/python" -c 'import numpy; print(numpy.__version__)' 2>/dev/null || true)
case $numpy in 1.*) numpy='numpy<2' ;; *) numpy=numpy ;; esac
echo "Installing thevopt[$extras] in $venv"
"${pip[@]}" "$numpy" --editable ".[$extras]"

if [[ $extras == *test* ]] && ! command -v ngspice >/dev/null && ! apt_install ngspice; then
    echo "ngspice was not found, so the tests that compare with it will be skipped."
fi
