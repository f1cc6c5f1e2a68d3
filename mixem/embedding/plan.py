"""A model and the options of its fit, for code in C."""

import copy
import pickle
from collections.abc import Sequence
from functools import partial
from itertools import count
from threading import Lock
from typing import Any, Literal
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike

from mixem._kernels.plans.calls import Layout
from mixem._support import checks
from mixem._support.immutable import Immutable
from mixem._support.types import Array, Floats
from mixem.data.conform import Described
from mixem.data.convert.arrays import as_real
from mixem.data.sample import Sample, as_sample
from mixem.embedding.form import UNWATCHED, Form, checked_model
from mixem.embedding.made_up import Widths, named_for, sized
from mixem.families import Family
from mixem.families.composite.unlike import checked_family
from mixem.fitting.equal import Equal
from mixem.fitting.fit import DEFAULT_FAMILY, chosen_family
from mixem.fitting.fixed import Fixed
from mixem.fitting.options import FloorChoice, Options, PriorChoice, Strategy, checked_options
from mixem.latent import Structure, latent_for
from mixem.latent.gate import Gate
from mixem.latent.gated_chain import GatedMarkov
from mixem.latent.markov import Markov
from mixem.models.mixture import Mixture
from mixem.models.specification import Specification
from mixem.solvers import Method
from mixem.solvers.base import Solver

# What a parameter vector needs to become a model: with the number of columns, and their names.
_Shape = tuple[Specification, int, Described]

# An address is a key here, and is never used twice. So that of a plan that has been deleted gives C
# an error, where a real address would crash it.
_plans: "WeakValueDictionary[int, Plan]" = WeakValueDictionary()
_addresses, _lock = count(1 << 12, 1 << 4), Lock()


def _refuse_python(family: Family) -> None:
    if not (family._members or type(family).__module__ == "mixem"):
        raise TypeError(
            f"{type(family).__name__} is a family written in Python, and a Plan takes only "
            "built-in ones: fit it with mixem.fit_many"
        )
    for member in family._members:
        _refuse_python(member)


class Plan(Immutable):
    """A model and the options of its fit, for compiled code to fit from any thread.

    C code turns it into a pointer, and then fits data sets, takes single steps of EM and predicts.
    A fit has the bits that `fit` would give. The manual's page on the C API has examples.
    It has no `progress`, `callback` or `checkpoint`, which would need Python during a fit.

    Parameters
    ----------
    family, k, latent, n_init, fixed, equal, prior, floor, method, tol, max_iter, precision
        As in `fit`. The family must be a built-in one.
    init
        The name of a strategy, or a model that starts every fit.
    seed
        As in `fit`. None or a Generator gives one seed, which all fits then use.
    threads
        For the calls from C that ask for the default.

    Attributes
    ----------
    address : int
        What C takes as a `const mixem_plan *`. It is valid for as long as this object exists.

    Examples
    --------
    >>> import mixem
    >>> plan = mixem.Plan(mixem.Gamma(), 2, tol=1e-6)
    >>> model = plan.model([0.3, 0.7, 2, 9, 1, 4])  # as C would give it
    >>> model.params["shape"].tolist(), plan.parameters(model).tolist()
    ([[2.0], [9.0]], [0.3, 0.7, 2.0, 9.0, 1.0, 4.0])
    """

    __module__ = "mixem"
    address: int
    _family: Family
    _k: int
    _given: dict[str, Any]
    _layouts: dict[object, tuple[Form, Layout]]

    def __init__(
        self,
        family: Family | Sequence[Family] = DEFAULT_FAMILY,
        k: int | None = None,
        *,
        latent: Structure | None = None,
        init: Strategy | Mixture = "auto",
        n_init: int | Literal["auto"] = "auto",
        fixed: Fixed = (),
        equal: Equal = (),
        prior: PriorChoice = None,
        floor: FloorChoice = "auto",
        method: Method | Solver = "auto",
        tol: float = 1e-4,
        max_iter: int = 10_000,
        seed: checks.Seed = 0,
        threads: int | None = None,
        precision: Literal["double", "single"] = "double",
    ) -> None:
        given = {n: v for n, v in locals().items() if n not in ("self", "family", "k")}
        if not isinstance(init, str | Mixture):
            raise TypeError(
                "a Plan's init must be the name of a strategy or a Mixture, not "
                f"{type(init).__name__}: a partition belongs to one data set"
            )
        kind, listed = checked_family(chosen_family(family, init))
        _refuse_python(kind)
        if not isinstance(checks.checked_seed(seed), int):
            given["seed"] = int(np.random.default_rng(seed).integers(1 << 63))
        given |= copy.deepcopy({"fixed": fixed, "equal": equal, "floor": floor})

        # What depends on the columns and fields is checked when C asks for a layout.
        neutral = {"fixed": (), "equal": (), "prior": None, "floor": "auto", "precision": "double"}
        if isinstance(init, Mixture):
            if kind != init.family:
                raise ValueError(f"init is a mixture of {init.family!r}, but family is {kind!r}")
            kind, listed = kind._sized_like(init.family), init.k
            neutral |= {"init": "hierarchical"}  # which gives one start too
        stand_in = DEFAULT_FAMILY if listed is None else [DEFAULT_FAMILY] * listed
        checked = checked_options(Sample(np.zeros(1)), stand_in, k, given | neutral | UNWATCHED)[1]
        self._set(_family=kind, _k=checked.specification.k, _given=given, _layouts={})
        with _lock:
            self._set(address=next(_addresses))
            _plans[self.address] = self

    @staticmethod
    def _at(address: int) -> "Plan | None":
        return _plans.get(address)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has an address of its own."""
        return partial(Plan, self._family, self._k, **self._given), ()

    def __repr__(self) -> str:
        latent = "" if (declared := self._declared) is None else f", {declared!r:.40}"
        return f"<Plan of {self._family!r}: k={self._k}{latent}>"

    @property
    def _declared(self) -> Structure | None:
        declared: Structure | None = self._given["latent"]
        return declared or getattr(self._given["init"], "_declared", None)

    @property
    def _reads_levels(self) -> bool:
        return "extremes" in self._family._traits and isinstance(self._given["init"], str)

    def _layout_for(
        self, widths: Widths, x: Array, weight: Floats | None, may_take_gil: bool
    ) -> Layout:
        """`x` and `weight` have no rows, unless it `_reads_levels`."""
        if self._reads_levels and not len(x):
            raise ValueError(f"{self._family!r} reads its levels from the rows, but x has none")
        family = sized(self._family, widths, x, weight) if self._reads_levels else None
        key = (*widths.values(), may_take_gil, family and pickle.dumps(family))
        if key not in self._layouts:
            if family is None and isinstance(self._given["init"], str):
                family = sized(self._family, widths, x, weight)
            form = Form(self._family if family is None else family, self._k, self._given, widths)
            self._layouts.setdefault(key, (form, form.for_c(may_take_gil)))
        return self._layouts[key][1]

    def _model_like(self, model: Mixture) -> _Shape:
        latent = model._latent if self._declared is None else self._declared._latent()
        return Specification(model.family, self._k, latent=latent), model._d, model

    def _models_of_size(self, size: int) -> list[_Shape]:
        """Those of the layouts that C has asked for. Failing that, one whose size tells its
        columns."""
        forms = [form for form, _ in list(self._layouts.values())]
        found = {
            pickle.dumps((form.model.family, form.model.layout(form.d).shapes)): form
            for form in forms
            if form.model.layout(form.d).size == size
        }
        if not found and isinstance(init := self._given["init"], Mixture):
            return [self._model_like(init)]
        if found or "extremes" in self._family._traits or "covariates" in self._family._takes:
            return [(form.model, form.d, form.sample) for form in found.values()]
        for d in range(1, size + 1):
            try:
                sample = named_for(self._family, Sample(np.zeros((0, d))))
                latent = latent_for(sample, self._declared)
                model = Specification(self._family._sized(sample), self._k, latent=latent)
                if model.layout(d).size >= size:
                    return [(model, d, sample)] * (model.layout(d).size == size)
            except ValueError:  # the family cannot have so many columns
                continue
        return []

    def _options_for(self, data: object) -> tuple[Sample, Options]:
        sample = as_sample(data)
        sample = named_for(self._family, sample) if sample.columns is None else sample
        return checked_options(sample, self._family, self._k, self._given | UNWATCHED)

    def model(self, parameters: ArrayLike, like: object = None) -> Mixture:
        """The model that has C's parameter vector.

        Parameters
        ----------
        parameters
            One vector, in the order of the layout.
        like
            The data that were fitted, or a model of them. It gives the names of the columns. It is
            needed only if neither the layouts that C has asked for nor the vector's length tells
            the model's shape.

        Returns
        -------
        Mixture
            Or its subclass for the latent structure, such as a HiddenMarkov.
        """
        theta = np.array(as_real(parameters, "parameters"), float)
        if theta.ndim != 1:
            raise ValueError(
                f"parameters must be one vector, not shape {theta.shape}: pass each row by itself"
            )
        if isinstance(like, Mixture):
            self.parameters(like)
        found: list[_Shape]
        if like is None:
            found = self._models_of_size(len(theta))
        elif isinstance(like, Mixture):
            found = [self._model_like(like)]
        else:
            sample, options = self._options_for(like)
            found = [(options.specification, sample.x.shape[1], sample)]
        if len(found) != 1:
            raise ValueError(
                f"{len(theta)} parameters do not tell the shape of a model of {self!r}: check "
                "their number, or pass the fitted data as like"
            )
        model, d, names = found[0]
        if (size := model.layout(d).size) != len(theta):
            raise ValueError(f"this model has {size} parameters, but {len(theta)} were given")
        return checked_model(model, d, theta, names)

    def parameters(self, model: Mixture) -> Floats:
        """A model's parameter vector, as C takes it. It is the inverse of `model`.

        Parameters
        ----------
        model
            With the plan's family, number of components and latent structure.

        Returns
        -------
        numpy.ndarray
            A new array of doubles.
        """
        if not isinstance(model, Mixture):
            raise TypeError(
                f"model must be a Mixture such as fit.model, not {type(model).__name__}"
            )
        kinds = {type(declared) for declared in (self._declared, model._declared)}
        is_alike = len(kinds) == 1 or kinds in ({type(None), Gate}, {Markov, GatedMarkov})
        if model.family != self._family or model.k != self._k or not is_alike:
            raise ValueError(
                f"the model is a {type(model).__name__} of {model.family!r} with k={model.k}, "
                f"which is not what {self!r} fits"
            )
        return np.array(model._theta)
