# Each target sets up its own virtual environment. They need Python 3.11+, make and a C compiler.
PYTHON ?= python3
SOURCES := pyproject.toml setup.py $(shell find mixem -type f ! -name '*.pyc' ! -name '*.so')
KERNELS := pyproject.toml setup.py $(filter %.pyx %.pxd %.pxi %.h,$(SOURCES))
PIP = -m pip --quiet --disable-pip-version-check

.PHONY: demo test lint sanitize clang aarch64 lowest wheel bench clean

demo: .venv-demo/installed
	.venv-demo/bin/mixem info
	@echo
	.venv-demo/bin/mixem fit --example faithful -k 2

test: .venv/installed
	OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
		.venv/bin/python -m pytest -n auto --maxprocesses 4 --dist loadgroup

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	PATH="$(CURDIR)/.venv/bin:$$PATH" cython-lint \
		$$(find mixem docs tests -name '*.pyx' -o -name '*.pxd' -o -name '*.pxi')
	.venv/bin/mypy

sanitize: .venv/installed
	sh tests/sanitize.sh .venv/bin/python

clang aarch64 lowest: .venv/installed
	sh tests/platforms.sh $@ .venv/bin/python

wheel:
	sh tests/wheel.sh $(PYTHON)

bench: .venv/installed
	for script in sweep threads single families weights inference files large out_of_core cluster default_call many_fits memory solvers starts search selection answers stopping; do \
		.venv/bin/python bench/$$script.py || exit; done

clean:
	rm -rf .venv .venv-demo build dist wheelhouse mixem.egg-info mixem/_kernels/*.so

.venv-demo/installed: $(SOURCES)
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python $(PIP) install .
	touch $@

.venv/installed: $(KERNELS)
	$(PYTHON) -m venv .venv
	.venv/bin/python $(PIP) install --no-compile --editable '.[test,lint,bench]'
	touch $@
