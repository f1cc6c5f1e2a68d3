"""Builds the example extensions.

With mixem installed, run `python setup.py build_ext --inplace`. To install them by `pip install .`,
first put the URL or path of mixem into pyproject.toml.
"""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

import mixem

include = [mixem.get_include()]
extensions = [
    Extension("c_example", ["c_example.c"], include_dirs=include),
    Extension("cython_example", ["cython_example.pyx"], include_dirs=include),
    # Add your compiler's flag for OpenMP, such as -fopenmp, to run its loop in parallel.
    Extension("cython_plan_example", ["cython_plan_example.pyx"], include_dirs=include),
]
# Cython finds an installed mixem by itself, but not an editable one.
setup(ext_modules=cythonize(extensions, include_path=[str(Path(mixem.__file__).parents[1])]))
