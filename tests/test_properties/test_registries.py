"""Every registered family, latent structure and solver works with every other."""

from typing import get_args

import numpy as np
import pytest
from cases import CASES, STRUCTURE_FIELDS, WITHOUT_STATISTICS, remade
from reference import assert_same_fit, quiet
from scipy_families import log_likelihood

import mixem
from mixem.families import FAMILIES
from mixem.latent import STRUCTURES
from mixem.solvers import _METHODS, Method

SUMMARIES, SCANS = {"kd-tree", "scalable"}, {"incremental", "sparse", "sparse-incremental"}
everywhere = pytest.mark.parametrize(
    ("name", "structure"), [(name, each) for name in CASES for each in STRUCTURE_FIELDS]
)


def drawn(name, structure, n=150, seed=0):
    sample, labels = CASES[name].labelled(n, seed)
    return remade(sample, **STRUCTURE_FIELDS[structure](labels)), CASES[name].model


def test_the_cases_cover_the_registries():
    assert set(FAMILIES) - {"mixed-regression"} <= set(CASES)  # which needs groups
    assert set(STRUCTURE_FIELDS) == {"independent", *STRUCTURES}
    assert set(get_args(Method)) == set(_METHODS)


@everywhere
def test_every_solver_ends_at_one_optimum_or_says_why_not(name, structure):
    sample, truth = drawn(name, structure)
    best = quiet(mixem.fit, sample, init=truth)
    assert best.log_likelihood == pytest.approx(log_likelihood(best.model, sample), abs=1e-5)
    for method in _METHODS:
        refused = method in SUMMARIES and not (name.startswith("normal") and not sample._given)
        refused |= method in SCANS and (name in WITHOUT_STATISTICS or structure == "concomitants")
        if refused or (method, name) == ("scoring", "own family"):
            with pytest.raises(ValueError, match=f"method '{method}'"):
                mixem.fit(sample, init=truth, method=method)
            continue
        solver = mixem.solvers.Stochastic(iterations=3) if method == "stochastic" else method
        fit = quiet(mixem.fit, sample, init=truth, method=solver, tol=0.01, max_iter=40)
        assert fit.log_likelihood > fit.trace[0], method
        if fit.converged:
            assert fit.log_likelihood == pytest.approx(best.log_likelihood, abs=0.02), method


@everywhere
def test_a_batch_and_chunks_give_what_one_fit_does(name, structure):
    (sample, truth), other = drawn(name, structure), drawn(name, structure, 60, 1)[0]
    fits = quiet(mixem.fit_many, [other, sample], truth.family, 2)
    assert_same_fit(fits[1], quiet(mixem.fit, sample, truth.family, 2, threads=1))
    np.testing.assert_array_equal(fits.posterior()[1], fits[1].model.posterior(sample))
    assert fits[1].log_likelihood > quiet(mixem.fit, sample, init=truth).log_likelihood - 0.01
    if name != "own family":
        rows = np.arange(150) if sample._key is None else getattr(sample, sample._key).argsort()
        chunks = mixem.Chunks([remade(sample, each) for each in np.array_split(rows, 4)])
        chunked = quiet(mixem.fit, chunks, init=fits[1].model)
        assert chunked.bic == pytest.approx(fits[1].bic, abs=1e-3)


@everywhere
def test_standard_errors_and_the_bootstrap_agree(name, structure):
    sample, truth = drawn(name, structure, 600)
    fit = quiet(mixem.fit, sample, init=truth)
    name_of, place = ("weight_coef", (1, 1)) if structure == "concomitants" else ("weights", 0)
    error = quiet(mixem.standard_errors, fit)[name_of][place]
    if name != "own family":  # whose likelihood has corners
        empirical = quiet(mixem.standard_errors, fit, method="empirical")[name_of][place]
        assert empirical == pytest.approx(error, rel=0.25)
        for kind in ("nonparametric", "parametric", "weighted"):
            found = quiet(mixem.bootstrap, fit, replicates=40, kind=kind).standard_errors
            assert found[name_of][place] == pytest.approx(error, rel=0.45), kind
