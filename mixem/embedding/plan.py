"""`Plan`: a model and the options of its fit, for use from C."""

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
from mixem.families import Family
from mixem.families.base import users_families
from mixem.families.composite.family_list import checked_family
from mixem.fitting.equal import Equal
from mixem.fitting.fit import DEFAULT_FAMILY, chosen_family
from mixem.fitting.fixed import Fixed
from mixem.fitting.options import FloorChoice, Options, PriorChoice, Strategy, checked_options
from mixem.fitting.planned.made_up import Widths, named_for, sized
from mixem.latent import Structure, latent_for
from mixem.latent.gate import Gate
from mixem.latent.gated_chain import GatedMarkov
from mixem.latent.markov import Markov
from mixem.models.mixture import Mixture
from mixem.models.specification import Specification
from mixem.solvers import Method
from mixem.solvers.base import Solver

# What turns a parameter vector into a model: the specification, the number of columns, and an
# object with the columns' names.
_Shape = tuple[Specification, int, Described]

# A plan's address is only a key in this dictionary, and is never reused. So the address of a
# deleted plan gives C an error status, where a real memory address would crash it.
_plans: "WeakValueDictionary[int, Plan]" = WeakValueDictionary()
_addresses, _lock = count(1 << 12, 1 << 4), Lock()


def _refuse_python(family: Family) -> None:
    """Raise TypeError if the family, or any of its members, is a user's family written in
    Python."""
    if found := users_families(family):
        raise TypeError(
            f"{type(found[0]).__name__} is a family written in Python, and a Plan takes only "
            "built-in ones: fit it with mixem.fit_many"
        )


class Plan(Immutable):
    """A model and the options of its fit, for compiled code to fit from any thread.

    C code turns a plan into a pointer, with which it fits data sets, takes single EM steps and
    predicts. The results are bit-identical to those of `fit`. The manual's page on the C API has
    examples. A plan has no `progress`, `callback` or `checkpoint`, which would need Python during
    a fit.

    Parameters
    ----------
    family, k, latent, n_init, fixed, equal, prior, floor, method, tol, max_iter, precision
        As in `fit`. The family must be a built-in one.
    init
        The name of a starting strategy, or a model from which every fit starts.
    seed
        As in `fit`. None or a Generator gives one seed, which all fits then use.
    threads
        The number of threads for calls from C that pass 0 as their `threads`.

    Attributes
    ----------
    address : int
        The value to pass to C as a `const mixem_plan *`. It is valid while this object exists.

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
            neutral |= {"init": "hierarchical"}  # like a model, this gives a single start
        if k is None and listed is None:
            raise ValueError("k is needed, unless a list of families or a model as init sets it")
        stand_in = DEFAULT_FAMILY if listed is None else [DEFAULT_FAMILY] * listed
        checked = checked_options(Sample(np.zeros(1)), stand_in, k, given | neutral | UNWATCHED)[1]
        self._set(_family=kind, _k=checked.specification.k, _given=given, _layouts={})
        with _lock:
            self._set(address=next(_addresses))
            _plans[self.address] = self

    @staticmethod
    def _at(address: int) -> "Plan | None":
        """Return the plan with this address, or None if it no longer exists."""
        return _plans.get(address)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the constructor's arguments, so that a copy gets a new address."""
        return partial(Plan, self._family, self._k, **self._given), ()

    def __repr__(self) -> str:
        latent = "" if (declared := self._declared) is None else f", {declared!r:.40}"
        return f"<Plan of {self._family!r}: k={self._k}{latent}>"

    @property
    def _declared(self) -> Structure | None:
        """The latent structure given as `latent`, or else that of the starting model, if any."""
        declared: Structure | None = self._given["latent"]
        return declared or getattr(self._given["init"], "_declared", None)

    @property
    def _reads_levels(self) -> bool:
        """Whether the family's categorical levels must be read from real rows to make a layout."""
        return "extremes" in self._family._traits and isinstance(self._given["init"], str)

    def _layout_for(
        self, widths: Widths, x: Array, weight: Floats | None, may_take_gil: bool
    ) -> Layout:
        """Return the layout for samples with these `widths`, which is built once and then cached.

        `x` and `weight` are real rows if `_reads_levels` is true, and are otherwise empty.
        """
        if self._reads_levels and not len(x):
            raise ValueError(
                f"{self._family!r} reads its levels from the rows, but x has none: pass "
                "plan_layout a sample in which every level occurs"
            )
        family = sized(self._family, widths, x, weight) if self._reads_levels else None
        key = (*widths.values(), may_take_gil, family and pickle.dumps(family))
        if key not in self._layouts:
            if family is None and isinstance(self._given["init"], str):
                family = sized(self._family, widths, x, weight)
            form = Form(self._family if family is None else family, self._k, self._given, widths)
            self._layouts.setdefault(key, (form, form.for_c(may_take_gil)))
        return self._layouts[key][1]

    def _model_like(self, model: Mixture) -> _Shape:
        """Return the shape of this plan's models that have the family and columns of `model`."""
        latent = model._latent if self._declared is None else self._declared._latent()
        return Specification(model.family, self._k, latent=latent), model._d, model

    def _models_of_size(self, size: int) -> list[_Shape]:
        """Return the shapes of this plan's models whose parameter vector has `size` entries.

        They come from the layouts that C has asked for. If none of those matches, the shape is that
        of the starting model, or else the number of columns is inferred from `size` where possible.
        """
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
            except ValueError:  # the family cannot have d columns
                continue
        return []

    def _options_for(self, data: object) -> tuple[Sample, Options]:
        """Return the data as a Sample, and the plan's options checked against it."""
        sample = as_sample(data)
        sample = named_for(self._family, sample) if sample.columns is None else sample
        return checked_options(sample, self._family, self._k, self._given | UNWATCHED)

    def model(self, parameters: ArrayLike, like: object = None) -> Mixture:
        """Return the model for a parameter vector from C.

        Parameters
        ----------
        parameters
            One parameter vector, in the order of the C layout.
        like
            The data that were fitted, or a model of them, which supplies the column names. It is
            required only if the model's shape follows neither from the layouts that C has asked
            for nor from the vector's length. The length is read as that of a model without
            concomitants, so always pass `like` to a new Plan for a model that has them.

        Returns
        -------
        Mixture
            The model, as the subclass for the plan's latent structure, such as HiddenMarkov.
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
                f"{len(theta)} parameters do not determine the shape of a model of {self!r}: check "
                "their number, or pass the fitted data as like"
            )
        model, d, names = found[0]
        if (size := model.layout(d).size) != len(theta):
            raise ValueError(f"this model has {size} parameters, but {len(theta)} were given")
        return checked_model(model, d, theta, names)

    def parameters(self, model: Mixture) -> Floats:
        """Return a model's parameter vector in the order that C takes. This inverts `model`.

        Parameters
        ----------
        model
            A model with the plan's family, number of components and latent structure.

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
