"""The state space options of `mixem fit`: --states, --trend and --season."""

import argparse
from functools import partial
from typing import Any

from mixem.data.sample import Sample
from mixem.fitting.state_space.fit import fit_state_space
from mixem.inference.selection import select

_FOR_MIXTURES = (
    "k", "markov", "stationary", "init_from", "n_init", "equal", "prior", "chunked", "family",
    "covariance", "part", "checkpoint", "boundaries", "save_models",
)  # fmt: skip


def wants_states(arguments: argparse.Namespace) -> bool:
    """Return whether the flags ask for a state space rather than a mixture."""
    return (arguments.states, arguments.trend, arguments.season) != (None, None, None)


def check_state_flags(arguments: argparse.Namespace) -> None:
    if arguments.season is not None and arguments.trend is None:
        raise ValueError("--season needs --trend level or --trend linear")
    if arguments.states is not None and arguments.trend is not None:
        raise ValueError("--trend sets the states, so it does not go with --states")
    chosen = "--states" if arguments.trend is None else "--trend"
    given = [name for name in _FOR_MIXTURES if getattr(arguments, name) not in (None, False, ())]
    given += [name for name in ("init", "floor") if getattr(arguments, name) != "auto"]
    for name in given:
        flag = "-k" if name == "k" else f"--{name.replace('_', '-')}"
        raise ValueError(f"{flag} is for mixtures and chains, so it does not go with {chosen}")
    if arguments.by is not None or arguments.each_column:
        raise ValueError(
            f"{chosen} fits one model: give --sequence for several series of it. A batch of state "
            "spaces needs a StateSpace as the init of fit_many, in Python"
        )
    if arguments.criterion and not isinstance(arguments.states, range):
        raise ValueError("--criterion needs a range, such as --states 1-3")


def state_space_call(sample: Sample, arguments: argparse.Namespace) -> "partial[Any]":
    """Return the call that fits a state space, or selects its size if --states is a range."""
    names = ("method", "tol", "max_iter", "seed", "threads", "progress")
    options = {name: getattr(arguments, name) for name in names}
    if not isinstance(arguments.states, range):
        options |= {"trend": arguments.trend, "season": arguments.season}
        return partial(fit_state_space, sample, arguments.states, **options)
    criterion: Any = arguments.criterion or "bic"
    return partial(select, sample, n_states=arguments.states, criterion=criterion, **options)
