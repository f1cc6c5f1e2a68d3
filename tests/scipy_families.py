"""Every family's likelihood from SciPy's distributions, for every kind of sample."""

import numpy as np
from scipy import special, stats

import mixem

ONE_VARIABLE = {
    "Poisson": lambda size, rate: stats.poisson(rate * size),
    "Exponential": lambda size, scale: stats.expon(scale=scale),
    "Binomial": lambda size, p: stats.binom(size, p),
    "BetaBinomial": lambda size, a, b: stats.betabinom(size, a, b),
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
    if name in ("Binomial", "BetaBinomial"):
        size = family.trials or sample.trials
    return ONE_VARIABLE[name](size, **params)


def by_pattern(x, distribution):
    result = np.zeros(len(x))
    for seen in np.unique(~np.isnan(x), axis=0):
        rows = (np.isnan(x) != seen).all(axis=1)
        if seen.any():
            result[rows] = distribution(seen, np.ix_(seen, seen)).logpdf(x[rows][:, seen])
    return result


def with_noise(params, noise, x):
    """From each row's own covariance matrix, in which a missing cell is a standard normal zero."""
    (mean, matrix), eye, seen = params.values(), np.eye(x.shape[1]), ~np.isnan(x)
    total = (matrix if np.ndim(matrix) == 2 else eye * matrix) + (
        noise if noise.ndim == 3 else eye * noise[:, None]
    )
    total, away = np.where(seen[:, None] & seen[..., None], total, eye), np.nan_to_num(x - mean)
    distance = (away * np.linalg.solve(total, away[..., None])[..., 0]).sum(axis=1)
    return -(distance + np.linalg.slogdet(total)[1] + seen.sum(axis=1) * np.log(2 * np.pi)) / 2


def response_of(family, params, sample):
    """A regression's distribution in each row."""
    coef, *component = params.values()
    design = np.column_stack([np.ones((len(sample), int(family.intercept))), sample.covariates])
    line, name = (design @ coef)[:, None], type(family.response).__name__
    if name == "Normal":
        return stats.norm(line, np.sqrt(component[0]))
    if name == "Gamma":
        return stats.gamma(component[0], scale=np.exp(line) / component[0])
    mean = special.expit(line) if name in ("Binomial", "Bernoulli") else np.exp(line)
    component = dict(zip(family.response.parameters, [mean, *component], strict=True))
    return one_variable(family.response, component, sample)


def log_density(family, params, sample, x):
    """Of one component."""
    name, d = type(family).__name__, x.shape[1]
    if sample.error_variance is not None:
        return with_noise(params, sample.error_variance, x)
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
            component = {component: params[next(names)] for component in part.parameters}
            places = [sample.columns.index(c) if isinstance(c, str) else c for c in columns]
            total += log_density(part, component, sample, x[:, places])
        return total
    if name == "Nested":
        inner = dict(params)
        mixture = mixem.Mixture(family.family, inner.pop("inner_weights"), **inner)
        fields = {name: getattr(sample, name) for name in ("trials", "exposure", "covariates")}
        return special.logsumexp(log_joint(mixture, mixem.Sample(x, **fields)), axis=1)
    if name == "Multinomial":
        known = np.nan_to_num(x)
        return stats.multinomial.logpmf(known, known.sum(axis=1), params["p"])
    if name == "DirichletMultinomial":
        seen, logs = ~np.isnan(x).all(axis=1), np.zeros(len(x))
        logs[seen] = stats.dirichlet_multinomial.logpmf(
            x[seen], params["alpha"], x[seen].sum(axis=1)
        )
        return logs
    if name == "Categorical":
        cells = np.log(params["p"][np.arange(d), np.nan_to_num(x).astype(int)])
    else:
        component = (response_of if name == "Regression" else one_variable)(family, params, sample)
        cells = (component.logpmf if hasattr(component.dist, "logpmf") else component.logpdf)(x)
    return np.where(np.isnan(x), 0, cells).sum(axis=1)


def log_interval(component, low, high):
    low, high = np.reshape(low, (-1, 1)), np.reshape(high, (-1, 1))
    low = np.ceil(low) - 1 if hasattr(component.dist, "logpmf") else low
    above = low > component.median()
    return np.log(
        np.where(
            above, component.sf(low) - component.sf(high), component.cdf(high) - component.cdf(low)
        )
    )[:, 0]


def log_weights(model, sample):
    """(k,), or with concomitants (n, k)."""
    if getattr(sample, "concomitants", None) is None:
        return np.log(model.weights)
    coef = model.weight_coef
    return special.log_softmax(coef[:, 0] + sample.concomitants @ coef[:, 1:].T, axis=1)


@np.errstate(divide="ignore", invalid="ignore")
def log_joint(model, data):
    sample = data if isinstance(data, mixem.Sample) else mixem.Sample(data)
    x, (first, last) = sample.x.astype(float), sample.window or (-np.inf, np.inf)
    families = list(model.family) if hasattr(model.family, "__len__") else [model.family] * model.k
    low = x[:, 0]
    high = low if sample.upper is None else sample.upper
    atoms = [(x == f.value).all(axis=1) for f in families if isinstance(f, mixem.PointMass)]
    columns, masses = [], np.zeros((len(x), model.k))
    for c, (family, params) in enumerate(zip(families, model.components, strict=True)):
        values = log_density(family, params, sample, x)
        if atoms and not family.discrete:
            values[np.any(atoms, axis=0)] = -np.inf
        if sample.upper is not None or sample.window:
            component = one_variable(family, params, sample)
            within = log_interval(component, np.fmax(low, first), np.fmin(high, last))
            values = np.where(low == high, values, within)
            masses[:, c] = log_interval(component, first, last)
        columns.append(values)
    densities = np.column_stack(columns)
    prior = log_weights(model, sample)
    joint = densities + prior - special.logsumexp(masses + prior, axis=1, keepdims=True)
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
    prior = drawn[:, None] * log_weights(model, data)
    logs = joint - prior
    groups = [(data.group == key) & (weight > 0) for key in np.unique(data.group[weight > 0])]
    pooled = [
        (weight[each, None] * logs[each]).sum(axis=0) + drawn[each].all() * prior[each][0]
        for each in groups
    ]
    return np.array(pooled), np.ones(len(groups))


def log_likelihood(model, data):
    joint, weight = by_observation(model, data)
    return weight @ special.logsumexp(joint, axis=1)
