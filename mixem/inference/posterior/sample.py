"""`sample_posterior`: MCMC for a mixture or a hidden Markov model, starting at its fit."""

from dataclasses import replace
from typing import Literal

import numpy as np

from mixem._support import checks
from mixem._support.numerics import quietly
from mixem._support.progress import tracked
from mixem._support.types import Floats, Params
from mixem._support.warnings import ConvergenceWarning, warn
from mixem.fitting.results.fit import Fit
from mixem.inference.posterior.diagnostics import mixing
from mixem.inference.posterior.gibbs import Gibbs
from mixem.inference.posterior.result import Posterior
from mixem.inference.relabelling import relabelled
from mixem.inference.tangent import checked_fit
from mixem.prior import Prior

# The R-hat above which chains count as not mixed. With Vehtari's 1.01, some entry of well-mixed
# chains would exceed it by chance, unless each chain had hundreds of effective draws.
_WORST_RHAT = 1.05
_FIRST_WARMUP = 100
_MOST_NUMBERS = 500_000_000  # the limit on the numbers in all draws, which then take 4 GB


def _split_prior(prior: object, fit: Fit) -> tuple[Prior, Params | None]:
    """Split the option `prior` into a Prior on the weights and the settings for the components."""
    if isinstance(prior, str) and prior == "default":
        prior = fit._specification.prior or Prior(components=False)
    elif not isinstance(prior, Prior):
        raise TypeError(f"prior must be a mixem.Prior or 'default', not {prior!r:.60}")
    on_weights = Prior(concentration=prior._concentration, components=False)
    return on_weights, prior._settings if prior._components else None


def _warm_up(gibbs: Gibbs, most: int, progress: bool) -> int:
    """Run the warm-up until the chains agree or `most` draws are reached, and return its length.

    Each round doubles the length. Agreement is judged by R-hat on quantities that label switching
    does not affect: the log-likelihood and the sorted weights. Each chain begins at the mode, so
    only slow mixing takes long.
    """
    done, rhat = 0, np.inf
    while rhat > _WORST_RHAT and done < max(most, 1):
        traces = []
        for _ in tracked(progress, range(max(done, _FIRST_WARMUP)), desc="warm-up", leave=False):
            traces.append(np.column_stack([gibbs.step(), gibbs.steps.layout.weights(gibbs.theta)]))
        seen = np.array(traces).T
        seen[1:].sort(axis=0)
        done, rhat = done + len(traces), mixing(seen)[0].max()
    return done


@quietly
def _run(gibbs: Gibbs, warmup: int | None, draws: int, progress: bool) -> tuple[Floats, int]:
    """Warm up and sample. Return the draws `(chains * draws, size)` and the warm-up's length."""
    for _ in tracked(progress and bool(warmup), range(warmup or 0), desc="warm-up", leave=False):
        gibbs.step()
    if warmup is None:
        warmup = _warm_up(gibbs, draws // 2, progress)
    thetas = np.empty((len(gibbs.theta), draws, gibbs.theta.shape[1]))
    for index in tracked(progress, range(draws), desc="posterior", unit=" draws"):
        gibbs.step()
        thetas[:, index] = gibbs.theta
    return gibbs.steps.density.public(thetas.reshape(-1, thetas.shape[2])), warmup


def sample_posterior(
    fit: Fit,
    *,
    draws: int = 1000,
    chains: int = 4,
    warmup: int | Literal["auto"] = "auto",
    prior: Prior | Literal["default"] = "default",
    seed: checks.Seed = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Posterior:
    """Draw the parameters from their Bayesian posterior, by the Gibbs sampler.

    Each step draws every row's component and its missing values, and then the parameters.

    Parameters
    ----------
    fit
        A fit of a mixture or a hidden Markov model. All chains start at its model. The supported
        families are `Normal`, `LogNormal`, `Poisson`, `Exponential`, `Bernoulli`, `Binomial`,
        `Geometric`, `Categorical` and `Multinomial`, alone or combined.
    draws, chains
        How many draws are kept of each chain, and how many chains run side by side.
    warmup
        How many draws are discarded first. "auto" discards 100, and more while the chains disagree.
    prior
        "default" is the fit's own prior. Where that says nothing, and for the components under
        `Prior(components=False)`, it is a weak one that follows the fit's scale.
    seed, threads
        As in `fit`.
    progress
        Show a progress bar on standard error.

    Returns
    -------
    Posterior
        With the dicts `draws`, `intervals`, `rhat` and `ess`, and `summary()`.

    Raises
    ------
    ValueError
        If the model has no conjugate prior, or the rows' weights are not whole numbers.

    Warns
    -----
    ConvergenceWarning
        If an R-hat is above 1.05.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", sections 5.1 and 5.2.

    Examples
    --------
    >>> import mixem
    >>> fit = mixem.fit(mixem.datasets.faithful(), k=2)
    >>> posterior = mixem.sample_posterior(fit)
    >>> posterior.draws["mean"].shape
    (4, 1000, 2, 2)
    >>> posterior.intervals["weights"][:, 0].round(1).tolist()
    [0.3, 0.4]
    """
    model, sample = checked_fit(fit).model, fit._sample
    draws, chains = checks.integer("draws", draws, 4), checks.integer("chains", chains, 1)
    if isinstance(warmup, str):
        checks.one_of("warmup", warmup, ["auto"])
    dropped = None if isinstance(warmup, str) else checks.integer("warmup", warmup, 0)
    checks.flag("progress", progress)
    if chains * draws * model._layout.size > _MOST_NUMBERS:
        raise ValueError(
            f"{chains * draws:,} draws of {model._layout.size:,} numbers each are above the limit "
            f"of {_MOST_NUMBERS:,} in all"
        )
    if fit._specification.constraints is not None:
        raise ValueError(
            "the Gibbs sampler has no conjugate draws for equal parameters or single fixed "
            "entries: use bootstrap"
        )
    on_weights, settings = _split_prior(prior, fit)
    specification = replace(fit._specification, prior=on_weights)
    specification.latent.check(model.k, specification.fixed, on_weights)
    rng, n_threads = (
        np.random.default_rng(checks.checked_seed(seed)),
        checks.thread_request(threads),
    )
    gibbs = Gibbs(specification, settings, sample, model, chains, n_threads, rng)
    thetas, dropped = _run(gibbs, dropped, draws, progress)
    thetas = relabelled(specification, sample, model, thetas).reshape(chains, draws, -1)
    posterior = Posterior(model, thetas, dropped)
    if (rhat := posterior._rhat.max()) > _WORST_RHAT:
        worst = int(posterior._rhat.argmax())
        warn(
            f"the chains have not mixed: {model._layout.names()[worst]} has R-hat {rhat:.2f}, and "
            f"{posterior._ess[worst]:.0f} effective draws. Take more draws, or fewer components",
            ConvergenceWarning,
        )
    return posterior
