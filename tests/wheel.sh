#!/bin/sh
# Builds the wheel from the source archive, audits it, and leaves it in wheelhouse/. Then it and the
# git URL are each installed in an empty environment, and fit a file from another folder. Linux only.
set -eu
python=${1:-python3}
project=$(pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$python" -m venv "$scratch/tools"
"$scratch/tools/bin/pip" install --quiet abi3audit auditwheel build patchelf
"$scratch/tools/bin/python" -m build --outdir "$scratch/dist" > "$scratch/log" 2>&1 \
    || { cat "$scratch/log"; exit 1; }
PATH="$scratch/tools/bin:$PATH" auditwheel repair -w "$scratch/repaired" "$scratch"/dist/*.whl
"$scratch/tools/bin/abi3audit" --strict --summary "$scratch"/repaired/*.whl
mkdir -p wheelhouse
cp "$scratch"/repaired/*.whl wheelhouse

cut -d, -f1,2 tests/data/faithful.csv > "$scratch/data.csv"
cd "$scratch"
for source in repaired/*.whl "git+file://$project"; do
    "$python" -m venv --clear empty
    empty/bin/pip install --quiet "$source"
    empty/bin/mixem info
    empty/bin/mixem fit data.csv -k 2 | grep 'log-likelihood -1130.264'
done
