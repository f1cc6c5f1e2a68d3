"""How often the likelihood-ratio test rejects a true null hypothesis at the 5% level.

Run `python bench/null_p_values.py`, which takes a few minutes. Each test has 19 replicates, with
which the level of a simulated p-value is exact.
"""

import warnings

import numpy as np

import mixem
from mixem import Sample, fit_mixed, fit_state_space

KNOWN = ["transition", "observation", "initial_mean", "initial_covariance"]


def space(**changes):
    values = dict.fromkeys([*KNOWN, "state_covariance", "noise_covariance"], 1)
    return mixem.StateSpace(**values | {"transition": 0.7, "initial_mean": 0} | changes)


def groups(rng):
    """Thirty groups of five rows, two covariates, and a predictor that has only the first."""
    group, x = np.arange(150) // 5, rng.normal(size=(150, 2))
    return group, x, 0.5 * x[:, 0] + rng.normal(size=30)[group]


def equal_variances(rng):
    x = rng.normal(4 * (rng.random(200) < 0.4))
    return mixem.fit(x, k=2, equal=["covariance"]), mixem.fit(x, k=2)


def covariate(rng, response):
    group, x, line = groups(rng)
    y = rng.poisson(np.exp(line)) if response.discrete else rng.normal(line)
    return [fit_mixed(Sample(y, covariates=x[:, :p], group=group), response) for p in (1, 2)]


def random_slope(rng):
    group, x, line = groups(rng)
    data = Sample(rng.normal(line), covariates=x[:, 0], group=group)
    return fit_mixed(data), fit_mixed(data, slopes=[0])


def transition(rng):
    x, held = space().sample(200, rng)[0], [*KNOWN, "noise_covariance"]
    return [fit_state_space(x, init=space(), fixed=names) for names in (held, held[1:])]


def constant_level(rng):
    moving = {"transition": 1, "initial_covariance": 100}
    still = space(**moving, state_covariance=0)
    x = still.sample(100, rng)[0]
    small = fit_state_space(x, init=still, fixed=[*KNOWN, "state_covariance"])
    return small, fit_state_space(x, init=space(**moving), fixed=KNOWN)


def states(rng):
    x = space().sample(60, rng)[0]
    return fit_state_space(x, 1), fit_state_space(x, 2)


CASES = {
    "equal variances in a mixture of two normals": (equal_variances, 1000),
    "no effect of a covariate, linear mixed model": (lambda r: covariate(r, mixem.Normal()), 1000),
    "the same, Poisson mixed model": (lambda rng: covariate(rng, mixem.Poisson()), 1000),
    "no random slope (a boundary)": (random_slope, 1000),
    "a given transition, state space": (transition, 500),
    "a constant level (a boundary)": (constant_level, 1000),
    "one state and not two": (states, 200),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| null hypothesis | data sets | simulated | chi-squared |\n| --- | --- | --- | --- |")
    for name, (pair, count) in CASES.items():
        p_values = []
        for seed in range(count):
            fits = pair(np.random.default_rng([seed, 7]))
            if all(fit.converged for fit in fits):
                test = mixem.likelihood_ratio_test(*fits, replicates=19, seed=seed)
                p_values.append((test.p_value, test.chi_squared_p_value))
        shares = [
            "none" if np.isnan(each).all() else f"{(each <= 0.05).mean():.3f}"
            for each in np.transpose(p_values)
        ]
        print(f"| {name} | {len(p_values):,} | {' | '.join(shares)} |", flush=True)
