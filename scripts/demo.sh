#!/bin/sh
# Solve the bundled 2D case on two ranks. Each run gets a new folder, so none is overwritten.
set -eu
cd "$(dirname "$0")/.."
out=results/demo
count=1
while [ -e "$out" ]; do
    count=$((count + 1))
    out=results/demo-$count
done
set -x
exec mpirun -n 2 dgtime run dgtime/examples/photobleaching.toml --out "$out"
