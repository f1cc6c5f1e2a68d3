"""Validation of the options of `fit`, and the Options object that holds them afterwards."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypedDict, get_args

import numpy as np
from numpy.typing import ArrayLike

from mixem._kernels.support.centers import seed_root
from mixem._support import checks
from mixem._support.layout import MOST_COMPONENTS
from mixem._support.types import Floats, Indices
from mixem.data.conform import conform, with_whole_counts
from mixem.data.convert.arrays import as_real
from mixem.data.sample import Sample
from mixem.data.sets import DataSets
from mixem.families.base import Family
from mixem.families.composite.family_list import checked_family
from mixem.families.discrete.alphabets import with_declared_levels
from mixem.fitting.equal import Equal, checked_constraints
from mixem.fitting.fixed import checked_fixed
from mixem.latent import Structure, latent_for
from mixem.latent.gated_chain import GatedMarkov, with_concomitants
from mixem.latent.markov import Markov
from mixem.models.kinds import model_of
from mixem.models.mixture import Mixture
from mixem.models.prediction import check_chunks, check_labels
from mixem.models.specification import Specification
from mixem.prior import Prior
from mixem.search.plan import Plan
from mixem.solvers import Method, _as_solver
from mixem.solvers.base import Solver

Strategy = Literal[
    "auto", "k-means++", "random-partition", "random-subsample", "random-means", "hierarchical",
    "annealing",
]  # fmt: skip
STRATEGIES = get_args(Strategy)
PriorChoice = Prior | Literal["default"] | None
FloorChoice = Literal["auto"] | ArrayLike | None


class FitOptions(TypedDict, total=False):
    """The keyword options of `fit` that other public functions accept and pass on."""

    latent: Structure | None
    init: Strategy
    n_init: int | Literal["auto"]
    equal: Equal
    prior: PriorChoice
    floor: FloorChoice
    method: Method | Solver
    tol: float
    max_iter: int
    seed: checks.Seed
    threads: int | None
    progress: bool
    precision: Literal["double", "single"]


@dataclass(frozen=True, kw_only=True)
class Options(Plan):
    """The validated options of a mixture fit: the Plan of the search, and how it is
    run and observed."""

    threads: int
    progress: bool
    callback: Callable[[Any], object] | None
    checkpoint: str | None
    # A starting partition for each column of a matrix. `init` is then only one of them.
    partitions: DataSets | None = None
    # A starting parameter vector for each data set, or NaN. `init` is then an example Mixture.
    start_thetas: Floats | None = None

    def starts_of(self, sets: Indices) -> Floats:
        """Return the starting parameter vectors of the data sets `sets`, when `init` is a Mixture.

        If all data sets share one start, the result has a single row.
        """
        assert isinstance(self.init, Mixture)
        return self.init._theta[None] if self.start_thetas is None else self.start_thetas[sets]

    def for_sets(self, data: DataSets, sets: Indices) -> "Options":
        """Return the options for only the data sets `sets`, with their starts or partitions."""
        if self.start_thetas is not None:
            return replace(self, start_thetas=self.start_thetas[sets])
        if self.partitions is not None:
            return replace(self, partitions=self.partitions.take(sets))
        if isinstance(self.init, np.ndarray):
            return replace(self, init=self.init[data.rows_of(sets)])
        return self

    def in_memory(self) -> "Options":
        """Return the options with any per-column partitions loaded into `init`, as one array."""
        if self.partitions is None:
            return self
        partition = self.partitions.in_memory().sample.x[:, 0].astype(np.intp)
        return replace(self, init=partition, partitions=None)

    @property
    def partition(self) -> Indices | None:
        return self.init if isinstance(self.init, np.ndarray) else None

    @property
    def procedure(self) -> dict[str, Any]:
        """The keyword arguments of `fit` that repeat this fitting procedure on other data."""
        starts = {"init": self.init, "n_init": self.n_init or "auto"}
        return (starts if isinstance(self.init, str) else {}) | {
            "method": self.solver, "tol": self.tol, "max_iter": self.max_iter,
            "precision": "single" if self.single else "double",
        }  # fmt: skip


def checked_options(
    sample: Sample,
    kind: Family | Sequence[Family],
    k: int | None,
    given: Mapping[str, Any],
    *,
    sized: bool = False,
) -> tuple[Sample, Options]:
    """Validate the options of a mixture fit, and return the conformed sample and the Options.

    `given` has all of `fit`'s keyword options. If `init` is a model, the returned sample has that
    model's columns. A family that is already `sized` keeps its size, such as its number of levels,
    instead of taking it from the sample.
    """
    (family, listed), start = checked_family(kind), checked_init(given["init"])
    if sample._origin is not None:
        _check_for_formula(family, sample)
    if isinstance(start, Mixture):
        if family != start.family:
            raise ValueError(f"init is a mixture of {start.family!r}, but family is {family!r}")
        sample = conform(sample, start._d, start, "init")
        family = family._sized_like(start.family)
        if family._covariates is not None:
            family._covariates.checked("covariates")
    else:
        sample = with_declared_levels(family, sample)
        unsized, x = family, sample.x
        family = family if sized else family._sized(sample)
        sample = with_whole_counts(sample, family._count_columns(x.shape[1]))
        if sample.x is not x and not sized:  # its size may depend on the largest count
            family = unsized._sized(sample)
    family._check_fields(sample)
    solver = _as_solver(given["method"])
    declared = checked_latent(given["latent"], start)
    declared = with_concomitants(declared, sample)
    sample._check_series(declared)
    if solver._draws and isinstance(declared, GatedMarkov):
        raise ValueError(f"method {solver._name!r} is not for transitions with concomitants")
    if sample._source is not None:
        _check_for_chunks(family, start, solver, sample)
        check_chunks(declared, sample._key)
    if declared is not None and solver._summarizes:
        raise ValueError(f"method {solver._name!r} is for independent rows, not {declared!r:.40}")
    k = _checked_k(k, listed, start, sample)
    if sample.label_names and len(sample.label_names) > k:
        raise ValueError(f"k={k} is too few for the {len(sample.label_names)} different labels")
    check_labels(sample, k)
    if isinstance(start, np.ndarray):
        check_partition(start, sample)

    if (callback := given["callback"]) is not None:
        checks.function("callback", callback)
    specification = Specification(
        family,
        k,
        {},
        _checked_prior(given["prior"], family, sample),
        _checked_floor(given["floor"], family, sample.x.shape[1]),
        latent_for(sample, declared),
    )
    fixed, equal = given["fixed"], given.get("equal", ())
    if not all(isinstance(option, tuple) and not option for option in (fixed, equal)):
        specification = _constrained(specification, fixed, equal, start, sample.x.shape[1])
    if isinstance(declared, GatedMarkov) and (constraints := specification.constraints):
        moves = specification.layout(sample.x.shape[1]).places(["transition", "transition_coef"])
        if constraints.groups[moves].any():
            raise ValueError("with concomitants, equal cannot have transition or transition_coef")
    specification.latent.check(k, specification.fixed, specification.prior)
    if isinstance(start, Mixture):
        start = adapted_start(start, specification)
    return sample, Options(
        specification=specification,
        init=start,
        n_init=_checked_n_init(given["n_init"], start),
        solver=solver,
        tol=checks.number("tol", given["tol"], 0),
        max_iter=checks.integer("max_iter", given["max_iter"], 0),
        seed=_root_seed(checks.checked_seed(given["seed"])),
        single=_is_single(given["precision"], specification, solver, sample),
        most_rows=None if sample._source is None else sample._source.most_rows,
        threads=checks.thread_request(given["threads"]),
        progress=checks.flag("progress", given["progress"]),
        callback=callback,
        checkpoint=_checked_path(given["checkpoint"], given["seed"]),
    )


def adapted_start(start: Mixture, specification: Specification) -> Mixture:
    """Adapt a starting mixture to the model to be fitted: give it that model's latent structure,
    and the values from the option `fixed`."""
    latent, d = specification.latent, start._d
    if (guess := latent.guess(start.k)) or latent.declared:
        layout, params = specification.layout(d), start._layout.views(start._theta)
        theta = layout.join(start.weights, {n: (guess | params)[n] for n in layout.shapes})
        if guess.keys() - params:
            latent.started_from(layout.views(theta), params)
        start = model_of(specification, d, theta, start)
    if specification.values is not None:
        start = start._with(_theta=specification.with_values(start._theta, d, start.columns))
    return start


def _constrained(
    model: Specification, fixed: Any, equal: Any, start: object, d: int
) -> Specification:
    """Return the specification with the options `fixed` and `equal` validated and applied."""
    known = start._layout.shapes if isinstance(start, Mixture) else None
    masks, values, singles = checked_fixed(fixed, model.layout(d), known)
    model = replace(model, fixed=masks, values=values, _sizes={})
    return replace(model, constraints=checked_constraints(equal, singles, model, d), _sizes={})


def checked_latent(latent: object, start: object) -> Structure | None:
    """Validate the option `latent` against `start`, and return the latent structure to fit.

    The default is the structure of the starting model. None means independent rows.
    """
    if latent is not None and not isinstance(latent, Structure):
        raise TypeError(
            f"latent must be mixem.Markov(), mixem.Potts(sites) or None, not {latent!r:.60}"
        )
    if not isinstance(start, Mixture) or start._declared is None:
        return latent
    if latent is None:
        return start._declared
    if isinstance(start._declared, GatedMarkov) and type(latent) is Markov:
        latent = GatedMarkov(latent, start._declared.terms)
    if type(latent) is not type(start._declared):
        raise ValueError(f"init is a {type(start).__name__}, but latent is {latent!r:.60}")
    return latent._for_start(start._layout.views(start._theta))


def _checked_n_init(n_init: object, start: object) -> int | None:
    if isinstance(n_init, str) and n_init == "auto":
        return None
    count = checks.integer("n_init", n_init, 1)
    if count > 1 and (not isinstance(start, str) or start == "hierarchical"):
        raise ValueError(f"n_init={count} needs a random init, and this one gives one start")
    if count > 10_000:
        raise ValueError(f"n_init={count:,} is above the limit of 10,000")
    return count


def _checked_floor(floor: Any, family: Family, d: int) -> str | Floats | None:
    """Validate the option `floor`, and return "auto", None, or a variance floor for each column."""
    if floor is None or (isinstance(floor, str) and floor == "auto"):
        return floor if "floor" in family._traits else None
    if isinstance(floor, str | bool):
        raise ValueError(f'floor must be "auto", None, a number or one for each column: {floor!r}')
    least = as_real(floor, "floor").astype(float)
    if least.shape not in ((), (d,)):
        raise ValueError(f"floor must be one number or {d}, one for each column, not {least.shape}")
    if not ((least >= 0) & (least < 1e120)).all():
        raise ValueError(f"floor is a variance, so it must be from 0 to 1e120, not {floor!r:.60}")
    if "floor" not in family._traits:
        raise ValueError(f"{family!r} has no variance of its own for floor to bound")
    return np.full(d, least)


def _is_single(precision: str, model: Specification, solver: Solver, sample: Sample) -> bool:
    """Return whether `precision` is "single". Raise a ValueError if this fit does
    not support that."""
    if checks.one_of("precision", precision, ("double", "single")) == "double":
        return False
    obstacles = {
        f"{model.family!r}, only Normal": "single" not in model.family._traits,
        "a sample with concomitants": sample.concomitants is not None,
        f"latent={model.latent.declared!r:.40}": model.latent.declared is not None,
        f"a sample with {sample._key}": sample._key is not None,
        "a sample with error_variance": sample.error_variance is not None,
        f"method {solver._name!r}": not solver._takes_single,
        "censored or truncated data": sample._is_cut,
        "rows that are not independent": not model.latent.is_fused,
    }
    for what in filter(obstacles.get, obstacles):
        raise ValueError(f'precision="single" does not take {what}')
    return True


def _check_for_formula(family: Family, sample: Sample) -> None:
    """Raise a ValueError unless the family takes covariates exactly when the formula has some."""
    if sample.covariates is not None and "covariates" not in family._takes:
        raise ValueError(
            f"the formula has covariates, which {family!r} does not take: use Regression(), or for "
            "another response a family such as Regression(response=Poisson())"
        )
    if (
        sample.covariates is None
        and "covariates" in family._takes
        and "groups" not in family._traits
    ):
        raise ValueError(
            "the formula has no covariates, which a Regression needs: use the family of its "
            "response, such as Normal() or Poisson()"
        )


def _check_for_chunks(family: Family, start: object, solver: Solver, sample: Sample) -> None:
    """Raise a ValueError if some option needs all rows in memory, for data read in chunks."""
    needs = {
        "a partition as init": isinstance(start, np.ndarray),
        f"method {solver._name!r}": solver._needs_rows,
        f"{family!r}": "adds" not in family._traits,
    }
    for what in filter(needs.get, needs):
        raise ValueError(f"{what} needs all rows in memory, and these data are read in chunks")


def _checked_path(checkpoint: Any, seed: checks.Seed) -> str | None:
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, not {checkpoint!r:.60}")
    if seed is None:
        raise ValueError("a fit with seed=None could not be resumed, so it takes no checkpoint")
    return os.fspath(checkpoint)


def _root_seed(seed: checks.Seed) -> int:
    """Convert the option `seed` to the integer from which the kernels derive their
    random streams."""
    if not isinstance(seed, int) or seed >= 1 << 64:
        seed = int(np.random.default_rng(seed).integers(1 << 63))
    return seed_root(seed)


def checked_init(init: Any) -> str | Mixture | Indices:
    """Validate `init`, and return a strategy's name, a Mixture, or a component
    number for each row."""
    if isinstance(init, str):
        return checks.one_of("init", init, STRATEGIES)
    if isinstance(init, Mixture):
        return init
    if not hasattr(init, "__len__") or isinstance(init, Mapping):
        raise TypeError(
            "init must be the name of a strategy, a Mixture such as fit.model, or a component "
            f"number for each row, not {type(init).__name__}"
        )
    labels = as_real(init, "init")
    if labels.ndim != 1 or labels.size == 0:
        raise ValueError(
            f"init must have a component number for each row, not shape {labels.shape}"
            + ". Only mixem.fit takes a matrix of posterior probabilities" * (labels.ndim == 2)
        )
    valid = (labels >= 0) & (labels < MOST_COMPONENTS) & (labels == np.floor(labels))
    if not valid.all():
        row = valid.argmin()
        raise ValueError(
            f"init must hold component numbers from 0 to {MOST_COMPONENTS - 1}, "
            f"but row {row} is {labels[row]:g}"
        )
    return labels.astype(np.intp)


def check_partition(partition: Indices, sample: Sample) -> None:
    """Raise a ValueError unless the partition has one entry per row and agrees with the labels."""
    if len(partition) != len(sample):
        raise ValueError(f"init has {len(partition)} component numbers for {len(sample)} rows")
    if (
        sample.label is not None
        and (clash := (sample.label >= 0) & (sample.label != partition)).any()
    ):
        row = clash.argmax()
        raise ValueError(
            f"row {row} has label {sample.label[row]}, but init gives it {partition[row]}"
        )


def _checked_prior(prior: object, family: Family, sample: Sample) -> Prior | None:
    if prior is None:
        return None
    prior = Prior() if isinstance(prior, str) and prior == "default" else prior
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be a mixem.Prior, 'default' or None, not {prior!r:.60}")
    if prior._components and family.parameters and "prior" not in family._takes:
        raise ValueError(
            f"{family!r} has no prior on its components: Prior(components=False) is one on the "
            "weights alone"
        )
    if sample.window is not None and (prior._concentration > 1).any():
        raise ValueError("the weights cannot have a prior under a window")
    return prior


def _checked_k(
    k: int | None, listed: int | None, start: str | Mixture | Indices, sample: Sample
) -> int:
    """Return the number of components, on which `k`, a list of families and `start` must agree.

    `listed` is the length of that list, if any. If none of them gives a number, the labels do.
    """
    claims = {} if k is None else {"k is {}": checks.integer("k", k, 1)}
    if listed is not None:
        claims["family lists {} components"] = listed
    if not isinstance(start, str):
        claims["init has {} components"] = (
            start.k if isinstance(start, Mixture) else int(start.max()) + 1
        )
    if len(set(claims.values())) > 1:
        raise ValueError(", but ".join(claim.format(count) for claim, count in claims.items()))
    count = max(claims.values(), default=0)
    if not count and sample.label is not None:
        count = max(int(sample.label.max(initial=-1)) + 1, len(sample.label_names or ()))
    if not count:
        raise ValueError("k is needed, unless labels, a list of families or init set it")
    if count > MOST_COMPONENTS:
        raise ValueError(f"k={count:,} is above the limit of {MOST_COMPONENTS:,} components")
    return count
