#!/bin/sh
# Build a copy of the package with AddressSanitizer and UBSan, and test it. Needs gcc on Linux.
set -eu
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -R pyproject.toml setup.py README.md LICENSE mixem tests docs "$copy"
cd "$copy"
find mixem -name '*.so' -delete

sanitizers="-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer"
CFLAGS="$sanitizers -fno-wrapv" LDFLAGS="$sanitizers" MIXEM_OPTIMIZE="-O1 -g" \
    "$python" setup.py --quiet build_ext --inplace

# Python itself is not instrumented, and does not free everything when it exits.
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
    ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc PYTHONPATH="$copy" \
    "$python" -m pytest --capture=sys tests/test_kernels/test_kernels.py \
    tests/test_kernels/test_c_api.py tests/test_solvers/test_em.py tests/test_families \
    tests/test_search/test_starts.py tests/test_fitting/test_fit_many.py \
    tests/test_fitting/test_planned.py \
    tests/test_fitting/test_hard_inputs.py tests/test_data/test_samples.py \
    tests/test_nonparametric/test_weights.py tests/test_large/test_single.py tests/test_latent \
    tests/test_kernels/test_plans.py tests/test_kernels/test_plan_calls.py \
    tests/test_kernels/test_c_fits.py tests/test_kernels/test_special.py \
    tests/test_kernels/test_chain.py tests/test_latent/test_field.py \
    tests/test_models/test_state_space.py tests/test_models/test_mixed_model.py \
    tests/test_fitting/test_state_space_fits.py \
    tests/test_search/test_hard_optima.py tests/test_search/test_continuous.py \
    tests/test_search/test_compiled.py tests/test_inference/test_posterior.py \
    tests/test_fitting/test_mixed_reml.py tests/test_fitting/test_structural.py \
    tests/test_inference/test_structural_inference.py \
    tests/test_models/test_state_space_features.py
