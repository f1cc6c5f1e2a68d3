"""Builds the Cython kernels: the vector code once per instruction set, and the drivers.

Never -march=native, since wheels must travel, and never -ffast-math, which drops infinities.
MIXEM_OPENMP=0 builds without OpenMP, and MIXEM_OPENMP=1 refuses to.
MIXEM_OPTIMIZE replaces the optimisation flags, for debugging.
"""

import gc
import os
import sys
import sysconfig
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

KERNELS = Path("mixem/_kernels")
GENERATED = Path("build/cython")
SHARED_UTILITIES = "mixem._kernels._cython"
LIMITED_API = not sysconfig.get_config_var("Py_GIL_DISABLED")
# Cython runs them in a ProcessPoolExecutor, which refuses more on Windows. There are fewer modules
# than this, so the limit costs nothing elsewhere.
MOST_CYTHON_WORKERS = 61
# Cython makes millions of small objects, and spends half of its time collecting garbage by default.
gc.set_threshold(500_000)

# The vector code is four times slower at -O2, and it reads doubles as vectors. Nothing reads errno
# or traps floating-point exceptions; telling gcc so lets it vectorise loops that have conditions.
OPTIMIZE = os.environ.get("MIXEM_OPTIMIZE", "-O3 -g0").split()
GNU_FLAGS = [*OPTIMIZE, "-fno-strict-aliasing", "-fno-math-errno", "-fno-trapping-math"]
AVX2_FLAGS = ["-mavx2", "-mfma"]
ISA_FLAGS = {
    "avx2": AVX2_FLAGS,
    "avx512": [*AVX2_FLAGS, "-mavx512f", "-mavx512dq", "-mavx512vl"],
}
X86_PROBE = "#ifndef __x86_64__\n#error\n#endif\nint main(void) { return 0; }"
OPENMP_PROBE = """
#include <omp.h>
#ifndef _OPENMP
#error
#endif
int main(void) { return omp_get_max_threads() < 1; }
"""


def isa_flags(module: Extension) -> list[str]:
    return ISA_FLAGS.get(module.name.rpartition("_")[2], [])


def is_unrolled(module: Extension) -> bool:
    """Whether the module has register tiles or constant sizes, which must not cross calls."""
    name = module.name.rpartition(".")[2]
    return name.startswith(("isa_", "single_")) or name in ("normal", "chain", "kalman")


class BuildKernels(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def builds(self, source: str, compile_flags: list[str], link_flags: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "probe.c")
            path.write_text(source)
            try:
                objects = self.compiler.compile([str(path)], folder, extra_postargs=compile_flags)
                # A shared object, because only that link follows the user's LDFLAGS.
                self.compiler.link_shared_object(objects, "p", folder, extra_postargs=link_flags)
            except CCompilerError:
                return False
        return True

    def openmp_flags(self) -> tuple[list[str], list[str]]:
        wanted = os.environ.get("MIXEM_OPENMP")
        if wanted == "0":
            return [], []
        candidates = [(["-fopenmp"], ["-fopenmp"]), (["-Xpreprocessor", "-fopenmp"], ["-lomp"])]
        if self.compiler.compiler_type == "msvc":
            candidates = [(["/openmp"], [])]
        for flags in candidates:
            if self.builds(OPENMP_PROBE, *flags):
                return flags
        if wanted == "1":
            sys.exit("MIXEM_OPENMP=1, but the C compiler has no OpenMP")
        self.warn("the C compiler has no OpenMP: mixem will run on one thread")
        return [], []

    def build_extensions(self) -> None:
        gnu = self.compiler.compiler_type != "msvc"
        if not (gnu and self.builds(X86_PROBE, [], [])):
            self.extensions = [each for each in self.extensions if not isa_flags(each)]
        # The modules that take longest must not be what is left at the end.
        self.extensions.sort(
            key=lambda each: (not is_unrolled(each), -Path(each.sources[0]).stat().st_size)
        )
        compile_openmp, link_openmp = self.openmp_flags()
        for each in self.extensions:
            each.extra_compile_args = (GNU_FLAGS if gnu else []) + isa_flags(each)
            if ".single_" in each.name:
                each.define_macros += [("MIXEM_SINGLE", "1")]
            if gnu and is_unrolled(each):
                each.define_macros += [("CYTHON_INLINE", "inline __attribute__((always_inline))")]
            # These work on a few numbers at a time. A vector load of numbers that were just stored
            # one by one stalls the processor, which cost a small fit a tenth of its time.
            if gnu and each.name.endswith((".normal", ".gaussian", ".loop")):
                each.extra_compile_args += ["-fno-tree-vectorize"]
            if each.name == "mixem._kernels.support.runtime":  # every parallel loop goes through it
                each.extra_compile_args += compile_openmp
                each.extra_link_args = link_openmp
        super().build_extensions()


def extension(name: str, source: Path, headers: list[Path]) -> Extension:
    return Extension(
        name,
        [source.as_posix()],
        include_dirs=sorted({header.parent.as_posix() for header in headers}),
        depends=[header.as_posix() for header in headers],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if LIMITED_API else [],
        py_limited_api=LIMITED_API,
    )


def cython_workers() -> int:
    return min(os.cpu_count() or 1, MOST_CYTHON_WORKERS)


def extensions() -> list[Extension]:
    headers = sorted(Path("mixem").rglob("*.h"))
    modules = [
        extension(".".join(source.with_suffix("").parts), source, headers)
        for source in sorted(KERNELS.rglob("*.pyx"))
    ]
    (GENERATED / KERNELS).mkdir(parents=True, exist_ok=True)
    modules.append(extension(SHARED_UTILITIES, GENERATED / KERNELS / "_cython.c", []))
    return cythonize(
        modules,
        build_dir=GENERATED.as_posix(),
        nthreads=cython_workers(),
        shared_utility_qualified_name=SHARED_UTILITIES,
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "initializedcheck": False,
            "cdivision": True,
            "cpow": True,
            "auto_pickle": False,
            "binding": False,  # plain built-in functions, which compile a tenth faster
            # Safe because kernels keep their scratch memory in one call or one fit, and their
            # globals are set at import. tests/test_kernels/test_threads.py checks it.
            "freethreading_compatible": True,
        },
    )


if __name__ == "__main__":  # Cython's worker processes may import this file
    setup(
        ext_modules=extensions(),
        cmdclass={"build_ext": BuildKernels},
        options={"bdist_wheel": {"py_limited_api": "cp311"}} if LIMITED_API else {},
    )
