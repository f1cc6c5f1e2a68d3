#!/bin/sh
# Tests a copy of the package, built in another way than `make test` builds it. Linux on x86-64.
#
#   clang          needs Debian's clang and libomp-dev
#   aarch64        needs gcc-aarch64-linux-gnu and qemu-user, and downloads Debian's arm64 Python
#   lowest         installs the lowest versions that pyproject.toml allows
#   free_threaded  takes a Python without the GIL, such as conda-forge's python-freethreading
#
# Further arguments go to pytest, in place of the usual tests.
set -eu
platform=$1
python=$(cd "$(dirname "$2")" && pwd)/$(basename "$2")
shift 2
kernel_tests="tests/test_kernels/test_chain.py tests/test_latent/test_field.py
    tests/test_kernels/test_kernels.py tests/test_solvers/test_em.py
    tests/test_large/test_single.py tests/test_fitting/test_reference.py
    tests/test_search/test_starts.py tests/test_families/test_family_details.py
    tests/test_nonparametric/test_weights.py tests/test_models/test_floor.py"
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -R pyproject.toml setup.py README.md CONTRIBUTING.md CITATION.cff LICENSE mixem tests docs "$copy"
cd "$copy"
find mixem -name '*.so' -delete
export MIXEM_OPENMP=1 OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 PYTHONPATH="$copy"

clang() {
    CC=clang LDSHARED="clang -shared" "$python" setup.py --quiet build_ext --inplace
    usual_tests=tests
}

# Unpacks Debian's arm64 packages into arm/, and leaves the system's own lists alone.
unpack_for_arm() {
    mkdir -p apt/lists/partial apt/archives/partial arm
    : > apt/status
    apt="apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Dir::State=$copy/apt
        -o Dir::State::status=$copy/apt/status -o Dir::Cache=$copy/apt -o APT::Sandbox::User=root"
    $apt update
    $apt install --download-only --no-install-recommends --yes "$@"
    for package in apt/archives/*.deb; do dpkg-deb -x "$package" arm; done
}

aarch64() {
    unpack_for_arm python3 libpython3-dev libgomp1 libstdc++6
    version=$(readlink arm/usr/bin/python3)
    "$python" -m pip install --quiet --target arm/packages --only-binary :all: \
        --python-version "${version#python}" --platform manylinux_2_28_aarch64 \
        --platform manylinux2014_aarch64 numpy scipy tqdm pandas scikit-learn hypothesis mpmath pytest pytest-xdist
    CC=aarch64-linux-gnu-gcc LDSHARED="aarch64-linux-gnu-gcc -shared" \
        CFLAGS="-I$copy/arm/usr/include/$version -idirafter $copy/arm/usr/include" \
        "$python" setup.py --quiet build_ext --inplace
    # By -0 this script is sys.executable, so the tests can start new processes too.
    python=$copy/arm/python
    printf '#!/bin/sh\nexec qemu-aarch64 -cpu neoverse-n1 -L %s -0 "$0" %s "$@"\n' \
        "$copy/arm" "$copy/arm/usr/bin/$version" > "$python"
    chmod +x "$python"
    export PYTHONHOME="$copy/arm/usr" PYTHONPATH="$copy:$copy/arm/packages"
    usual_tests=$kernel_tests
}

lowest() {
    pins=$(grep -o '"[A-Za-z][^" ]*>=[0-9.]*"' pyproject.toml | tr -d '"' | sed 's/>=/==/' | sort -u)
    "$python" -m venv lowest
    python=$copy/lowest/bin/python
    set -f  # a pin may hold brackets. pandas has none, and must be as old as that Dask and Arrow.
    "$python" -m pip install --quiet $pins hypothesis mpmath 'pandas<3' polars pytest pytest-xdist \
        statsmodels hmmlearn h5py xarray
    "$python" -m pip install --quiet --no-deps --no-build-isolation --editable .
    usual_tests=tests
}

free_threaded() {
    "$python" -c 'import sysconfig; assert sysconfig.get_config_var("Py_GIL_DISABLED")' 2> /dev/null || {
        echo "no free-threaded Python: name one by make free-threaded FREE_THREADED_PYTHON=PATH" >&2
        exit 1
    }
    "$python" -m venv free
    python=$copy/free/bin/python
    "$python" -m pip install --quiet Cython setuptools numpy scipy tqdm hypothesis pytest pytest-xdist
    "$python" setup.py --quiet build_ext --inplace
    usual_tests="tests/test_kernels/test_threads.py tests/test_kernels/test_process.py
        tests/test_kernels/test_interrupts.py"
}

$platform
"$python" -m mixem info
[ $# -gt 0 ] || set -- $usual_tests
"$python" -m pytest -q -n auto --maxprocesses 4 --dist loadgroup "$@"
