#!/usr/bin/env bash
# Check the committed source as its users install it, in new environments outside the checkout.
# Run it through `make check-packaging`. It needs the DOLFINx wheel, and so Python 3.12 or newer.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
python=$checkout/.venv/bin/python
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH PYTHONDONTWRITEBYTECODE  # the latter makes setuptools warn

fail() {
    echo "Packaging check failed: $1" >&2
    exit 1
}

enter_new_environment() {
    echo "--- $1"
    mkdir "$scratch/$1"
    cd "$scratch/$1"
    "$python" -m venv venv
    PATH=$PWD/venv/bin:$PATH
}

install() {
    pip install --quiet --disable-pip-version-check --constraint "$checkout/constraints.txt" "$1"
}

solve_example() {
    dgtime example photobleaching
    dgtime run photobleaching.toml --out serial
    mpirun -n 2 dgtime run photobleaching.toml --out parallel
    python - <<'PYTHON'
import json
from pathlib import Path

import numpy as np

assert json.loads(Path("parallel/summary.json").read_text())["ranks"] == 2
serial, parallel = (
    np.loadtxt(f"{folder}/observables.csv", delimiter=",", skiprows=1)[..., 1:]
    for folder in ("serial", "parallel")
)
assert np.abs(parallel - serial).max() < 1e-4 * np.abs(serial).max()
PYTHON
}

echo "--- build"
git clone --quiet "$checkout" source
# This builds the wheel from the sdist, so what the wheel has, both have.
"$python" -m build --outdir dist source >build.log 2>&1 || fail "$(cat build.log)"
if grep -i warning build.log; then fail "the build gave warnings"; fi
wheel=$(echo "$scratch"/dist/*.whl)
missing=$(comm -23 <(git -C source ls-files dgtime | sort) \
    <("$python" -m zipfile --list "$wheel" | cut -d ' ' -f 1 | sort))
[ -z "$missing" ] || fail "the wheel lacks $missing"

(
    enter_new_environment wheel
    install "$wheel"
    if pip list --disable-pip-version-check | grep -iE 'dolfinx|fenics|petsc|mpi'; then
        fail "a plain install brought part of FEniCSx"
    fi
    dgtime --version
    dgtime --help >/dev/null
    if dgtime paper 2>message || ! grep 'DOLFINx is not installed' message; then
        fail "without DOLFINx, the message was: $(cat message)"
    fi
    install "${wheel}[binary]"
    solve_example
)
(
    enter_new_environment git
    install "dgtime[binary] @ git+file://localhost$checkout"  # older pips need the host
    solve_example
)
echo "Both installs solved the example on one rank and on two."
