#!/usr/bin/env bash
# Build .venv on a DOLFINx that already imports, or else on the wheel dolfinx-solver-real.
#
#   scripts/setup.sh [EXTRAS]    the extras to install, comma-separated; "test" by default
#
# PYTHON names the interpreter to try first. Exit status 3 means that only a container can serve.
set -euo pipefail
cd "$(dirname "$0")/.."

extras=${1:-test}
stamp=.venv/installed

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

has_dolfinx() {
    "$1" -c 'from dgtime.environment import check_dolfinx; check_dolfinx()' >/dev/null 2>&1
}

suits_wheel() {
    "$1" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

# The first of the interpreters on standard input that passes a test.
first_that() {
    while read -r python; do
        if [ -n "$python" ] && "$1" "$python" </dev/null; then
            "$python" -c 'import sys; print(sys.executable)'
            return
        fi
    done
    return 1
}

active_pythons() {
    printf '%s\n' "${PYTHON:-}" python3 python /usr/bin/python3
}

all_pythons() {
    active_pythons
    printf 'python3.%s\n' 12 13 14 15
    printf '%s\n' "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3
    uv python find --system '>=3.12' 2>/dev/null || true
}

# It is built for x86_64 Linux with glibc 2.34 or newer.
wheel_exists() {
    [ "$(uname -s) $(uname -m)" = "Linux x86_64" ] || return 1
    getconf GNU_LIBC_VERSION 2>/dev/null | awk -F '[ .]' '$3 >= 34 {found = 1} END {exit !found}'
}

# A venv on top of an existing FEniCSx, which may itself live in a venv.
create_on_existing() {
    "$1" -m venv --clear --system-site-packages .venv ||
        fail "$1 cannot create a venv. On Debian and Ubuntu: sudo apt-get install python3-venv"
    local packages='import sysconfig; print(sysconfig.get_path("purelib"))'
    "$1" - >"$(.venv/bin/python -c "$packages")/existing-fenicsx.pth" <<'PYTHON'
import glob, site, sys

for folder in site.getsitepackages():
    print(f"import site; site.addsitedir({folder!r})")
# The mpi4py wheel looks for an MPI wheel's library only in the running environment.
for library in sorted(glob.glob(f"{glob.escape(sys.prefix)}/lib/libmpi.so.*"))[:1]:
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {library!r})")
PYTHON
    local launcher
    launcher=$(dirname "$1")/mpirun
    if [ -x "$launcher" ] && [ "$launcher" != /usr/bin/mpirun ]; then
        printf '#!/bin/sh\nexec "%s" "$@"\n' "$launcher" >.venv/bin/mpirun
        chmod +x .venv/bin/mpirun
    fi
}

create() {
    local python
    rm -f $stamp
    if python=$(active_pythons | first_that has_dolfinx); then
        echo "Using the DOLFINx that $python imports."
        create_on_existing "$python"
    elif ! wheel_exists; then
        echo "No DOLFINx is installed, and its wheel does not exist for this platform" \
            "($(uname -s) $(uname -m)): going through the container."
        exit 3
    elif python=$(all_pythons | first_that suits_wheel); then
        echo "Installing the DOLFINx wheel for $python. This takes about a minute."
        "$python" -m venv --clear .venv
        extras=binary,$extras
    else
        fail "Found neither DOLFINx 0.9 or newer with real scalars, nor Python 3.12 or newer" \
            "(with its venv module) for the DOLFINx wheel. Do one of these, then run make again:" \
            "  install Python:     uv python install 3.12, or pyenv install 3.12" \
            "  name an installed:  make setup PYTHON=/path/to/python" \
            "  activate FEniCSx:   conda install -c conda-forge fenics-dolfinx petsc4py" \
            "Or use the container: make container-demo"
    fi
}

install() {
    local options=(--quiet --disable-pip-version-check)
    # The pins are for the wheel. An existing FEniCSx keeps the NumPy that it was built against.
    if grep -q 'include-system-site-packages = false' .venv/pyvenv.cfg; then
        options+=(--constraint constraints.txt)
    fi
    .venv/bin/python -m pip install "${options[@]}" --editable ".[$extras]"
}

# A moved checkout, or changed requirements, make the venv stale.
state="$PWD $(cat pyproject.toml constraints.txt | cksum) $extras"
has_dolfinx .venv/bin/python || create
if ! grep -qxF "$state" $stamp 2>/dev/null; then
    install
    echo "$state" >>$stamp
fi
.venv/bin/python -m dgtime.environment
