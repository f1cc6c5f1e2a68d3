# The targets set up one virtual environment, and share its build. They need Python 3.11+, make and a C compiler.
PYTHON ?= python3
FREE_THREADED_PYTHON ?= python3.14t
KERNELS := pyproject.toml setup.py $(shell find mixem -name '*.pyx' -o -name '*.px[di]' -o -name '*.h')
PIP = -m pip --quiet --disable-pip-version-check
PYTEST = OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
	.venv/bin/python -m pytest -n auto --maxprocesses 4 --dist loadgroup
# Every kind of model against an independent reference, the public interface, and every example in a docstring.
QUICK_TESTS = test_docstrings.py test_interface.py test_package.py test_released_pickles.py \
	test_kernels/test_kernels.py test_kernels/test_chain.py test_kernels/test_plans.py \
	test_families/test_families.py test_solvers/test_em.py test_search/test_starts.py \
	test_fitting/test_reference.py test_fitting/test_fit_many.py test_fitting/test_hard_inputs.py \
	test_fitting/test_planned.py \
	test_models/test_hidden_markov.py test_models/test_state_space.py test_models/test_mixed_model.py \
	test_inference/test_errors.py test_data/test_samples.py test_nonparametric/test_weights.py

.PHONY: demo check test lint docs sanitize clang aarch64 lowest free-threaded wheel bench clean

demo: .venv/built
	.venv/bin/mixem info
	@echo
	.venv/bin/mixem fit --example faithful -k 2

check: .venv/installed
	$(PYTEST) $(addprefix tests/,$(QUICK_TESTS))

test: .venv/installed
	$(PYTEST)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	PATH="$(CURDIR)/.venv/bin:$$PATH" cython-lint \
		$$(find mixem docs tests -name '*.pyx' -o -name '*.pxd' -o -name '*.pxi')
	.venv/bin/mypy

docs: .venv/installed
	rm -rf build/site docs/reference
	.venv/bin/sphinx-build --quiet --fail-on-warning --jobs auto docs build/site

sanitize: .venv/installed
	sh tests/sanitize.sh .venv/bin/python

clang aarch64 lowest: .venv/installed
	sh tests/platforms.sh $@ .venv/bin/python

free-threaded:
	sh tests/platforms.sh free_threaded "$$(command -v $(FREE_THREADED_PYTHON))"

wheel:
	sh tests/wheel.sh $(PYTHON)

# The two peers that only benchmarks need are installed here, so that CI does without them.
bench: .venv/installed
	.venv/bin/python $(PIP) install --no-compile dipy pygmmis
	.venv/bin/mixem bench --compare
	MIXEM_ISA=avx2 .venv/bin/mixem bench --compare
	.venv/bin/mixem bench $(foreach d,2 3 4 5 8 11 16 32 50 64,--shape 50001,$d,7)
	for script in sweep threads single families weights inference files large out_of_core cluster default_call small_fits serial_share batch_inference batch_workflow null_p_values estimates interval_coverage small_peers many_fits plans memory scaling solvers starts search groups chains chain_search fields covariates state_spaces mixed_models standard_analyses posterior ablation selection optima structures answers stopping; do \
		.venv/bin/python bench/$$script.py || exit; done
	.venv/bin/python bench/mixed_models.py reml
	.venv/bin/python bench/stopping.py --families

clean:
	rm -rf .venv build dist docs/reference wheelhouse mixem.egg-info
	find mixem -name '*.so' -delete

.venv/built: $(KERNELS)
	$(PYTHON) -m venv .venv
	.venv/bin/python $(PIP) install --no-compile --editable .
	touch $@

# The extras go by their names, since asking pip for .[test] would build the kernels again.
.venv/installed: .venv/built
	.venv/bin/python -c 'import tomllib; \
		extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; \
		print(*(n for extra in ("test", "lint", "bench", "docs") for n in extras[extra]), sep="\n")' > .venv/extras.txt
	.venv/bin/python $(PIP) install --no-compile --requirement .venv/extras.txt
	touch $@
