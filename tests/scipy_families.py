"""Every family's likelihood from SciPy's distributions, for every kind of sample."""

import numpy as np
from scipy import special, stats

import mixem

ONE_VARIABLE = {
    "Poisson": lambda size, rate: stats.poisson(rate * size),
    "Exponential": lambda size, scale: stats.expon(scale=scale),
    "Binomial": lambda size, p: stats.binom(size, p),
    "Bernoulli": lambda size, p: stats.bernoulli(p),
    "Geometric": lambda size, p: stats.geom(p),
    "NegativeBinomial": lambda e, mean, size: stats.nbinom(size, size / (size + mean * e)),
    "Gamma": lambda size, shape, scale: stats.gamma(shape, scale=scale),
    "Weibull": lambda size, shape, scale: stats.weibull_min(shape, scale=scale),
    "LogNormal": lambda size, mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "Beta": lambda size, a, b: stats.beta(a, b),
    "VonMises": lambda size, mean, kappa: stats.vonmises(kappa, loc=mean),
    "Laplace": lambda size, location, scale: stats.laplace(location, scale),
    "InverseGaussian": lambda size, mean, shape: stats.invgauss(mean / shape, scale=shape),
}


def one_variable(family, params, sample):
    name = type(family).__name__
    if name == "Normal":
        return stats.norm(params["mean"].item(), np.sqrt(params["covariance"].item()))
    if name == "Uniform":
        return stats.uniform(family.low, family.high - family.low)
    if name == "PointMass":
        return stats.randint(0, 1, loc=family.value)
    size = 1 if sample.exposure is None else sample.exposure
    if name == "Binomial":
        size = family.trials or sample.trials
    return ONE_VARIABLE[name](size, **params)


def by_pattern(x, distribution):
    result = np.zeros(len(x))
    for seen in np.unique(~np.isnan(x), axis=0):
        rows = (np.isnan(x) != seen).all(axis=1)
        if seen.any():
            result[rows] = distribution(seen, np.ix_(seen, seen)).logpdf(x[rows][:, seen])
    return result


def log_density(family, params, sample, x):
    """Of one component."""
    name, d = type(family).__name__, x.shape[1]
    if name in ("Normal", "FactorAnalyzer"):
        if name == "Normal":
            matrix = params["covariance"]
            matrix = matrix if np.ndim(matrix) == 2 else np.eye(d) * matrix
        else:
            matrix = params["loadings"] @ params["loadings"].T + np.diag(params["noise"])
        return by_pattern(x, lambda s, ss: stats.multivariate_normal(params["mean"][s], matrix[ss]))
    if name == "StudentT":
        mean, scale, df = params.values()
        return by_pattern(x, lambda s, ss: stats.multivariate_t(mean[s], scale[ss], df))
    if name == "Independent":
        total, names = 0, iter(params)
        for columns, part in family.parts:
            own = {own: params[next(names)] for own in part.parameters}
            places = [sample.columns.index(c) if isinstance(c, str) else c for c in columns]
            total += log_density(part, own, sample, x[:, places])
        return total
    if name == "Multinomial":
        known = np.nan_to_num(x)
        return stats.multinomial.logpmf(known, known.sum(axis=1), params["p"])
    if name == "Regression":
        design = np.column_stack([np.ones((len(x), int(family.intercept))), sample.covariates])
        cells = stats.norm(design @ params["coef"], np.sqrt(params["variance"])).logpdf(x.T).T
    elif name == "Categorical":
        cells = np.log(params["p"][np.arange(d), np.nan_to_num(x).astype(int)])
    else:
        own = one_variable(family, params, sample)
        cells = (own.logpmf if hasattr(own.dist, "logpmf") else own.logpdf)(x)
    return np.where(np.isnan(x), 0, cells).sum(axis=1)


def log_interval(own, low, high):
    above = low > own.median()
    return np.log(np.where(above, own.sf(low) - own.sf(high), own.cdf(high) - own.cdf(low)))


@np.errstate(divide="ignore", invalid="ignore")
def log_joint(model, data):
    sample = data if isinstance(data, mixem.Sample) else mixem.Sample(data)
    x, (first, last) = sample.x.astype(float), sample.window or (-np.inf, np.inf)
    families = list(model.family) if hasattr(model.family, "__len__") else [model.family] * model.k
    low = x[:, 0]
    high = low if sample.upper is None else sample.upper
    atoms = [(x == f.value).all(axis=1) for f in families if isinstance(f, mixem.PointMass)]
    columns, masses = [], np.zeros(model.k)
    for c, (family, params) in enumerate(zip(families, model.components, strict=True)):
        values = log_density(family, params, sample, x)
        if atoms and not family.discrete:
            values[np.any(atoms, axis=0)] = -np.inf
        if sample.upper is not None or sample.window:
            own = one_variable(family, params, sample)
            within = log_interval(own, np.fmax(low, first), np.fmin(high, last))
            values = np.where(low == high, values, within)
            masses[c] = log_interval(own, first, last).item()
        columns.append(values)
    densities = np.column_stack(columns)
    joint = densities + np.log(model.weights) - special.logsumexp(masses, b=model.weights)
    if sample.stratified is not None:
        joint[sample.stratified] = (densities - masses)[sample.stratified]
    if sample.label is not None:
        joint[
            (sample.label[:, None] >= 0) & (sample.label[:, None] != np.arange(model.k))
        ] = -np.inf
    return joint


@np.errstate(invalid="ignore")
def by_observation(model, data):
    """The log joint densities of the rows or the groups that have weight, and those weights."""
    joint, weight = log_joint(model, data), getattr(data, "weight", None)
    weight = np.ones(len(joint)) if weight is None else weight
    if getattr(data, "group", None) is None:
        return joint[weight > 0], weight[weight > 0]
    drawn = np.ones(len(joint), bool) if data.stratified is None else ~data.stratified
    logs = joint - np.outer(drawn, np.log(model.weights))
    groups = [(data.group == key) & (weight > 0) for key in np.unique(data.group[weight > 0])]
    pooled = [
        (weight[own, None] * logs[own]).sum(axis=0) + drawn[own].all() * np.log(model.weights)
        for own in groups
    ]
    return np.array(pooled), np.ones(len(groups))


def log_likelihood(model, data):
    joint, weight = by_observation(model, data)
    return weight @ special.logsumexp(joint, axis=1)
