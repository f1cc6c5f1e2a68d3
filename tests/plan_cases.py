"""Kinds of data, latent structures and options, which the tests of plans combine."""

import numpy as np
from cases import CASES, in_groups, remade

import mixem

BUILT_IN = [name for name in CASES if not name.startswith(("own", "nested"))]


def with_gaps(sample, rng, share, whole_rows):
    shape = (len(sample), 1) if whole_rows else sample.x.shape
    return {"x": np.where(rng.random(shape) < share, np.nan, sample.x)}


def some_labels(labels, rng):
    return np.where(rng.random(len(labels)) < 0.2, labels, -1)


# Each gives the fields of a sample and the options of a fit, from the model, the sample, its rows'
# components and a generator.
DATA = {
    "plain": lambda *_: {},
    "weights": lambda s, _, rng: {"weight": rng.integers(0, 4, len(s)).astype(float)},
    "small weights": lambda s, _, rng: {"weight": rng.uniform(0, 0.01, len(s))},
    "missing cells": lambda s, _, rng: with_gaps(s, rng, 0.1, False),
    "blank rows": lambda s, _, rng: with_gaps(s, rng, 0.1, True),
    "labels": lambda _, labels, rng: {"label": some_labels(labels, rng)},
    "labelled gaps": lambda s, labels, rng: (
        with_gaps(s, rng, 0.2, True) | {"label": some_labels(labels, rng)}
    ),
    "strata": lambda _, labels, rng: {"label": some_labels(labels, rng), "stratified": True},
    "gaps without weight": lambda s, _, rng: {
        "x": np.where((weight := rng.integers(0, 3, len(s)))[:, None] > 0, s.x, np.nan),
        "weight": weight,
    },
    "float32 by column": lambda s, *_: {"x": np.asfortranarray(s.x, np.float32)},
}
LEFT_TO_RIGHT = np.triu(np.ones((3, 3), bool))
STRUCTURES = {
    "independent": lambda *_: ({}, None),
    "groups": lambda labels, _: ({"group": in_groups(labels)}, None),
    "concomitants": lambda labels, rng: (
        {"concomitants": rng.normal(0.5 * labels[:, None], 1, (len(labels), 2))},
        None,
    ),
    "gated groups": lambda labels, _: (
        {"group": in_groups(labels), "concomitants": np.sin(in_groups(labels))},
        None,
    ),
    "chain": lambda *_: ({}, mixem.Markov()),
    "series": lambda labels, rng: (
        {"sequence": rng.integers(0, 5, len(labels))},
        mixem.Markov(stationary=True),
    ),
}
OPTIONS = {
    "default": lambda _: {},
    "three": lambda model: {} if model._layout.owners else {"k": 3},
    "one": lambda model: {} if model._layout.owners else {"k": 1},
    "prior": lambda model: {
        "prior": "default"
        if "prior" in model.family._takes
        else mixem.Prior(concentration=2, components=False)
    },
    "fixed weights": lambda _: {"fixed": {"weights": [0.3, 0.7]}},
    "fixed parameter": lambda model: {"fixed": dict([*model.params.items()][-1:])},
    "start": lambda model: {"init": model},
    "start with fixed": lambda model: {"init": model, "fixed": [*model.params][:1]},
    "floor": lambda _: {"floor": 0.6},
    "several starts": lambda _: {"n_init": 5, "seed": 11},
    "k-means": lambda _: {"init": "k-means++", "tol": 1e-7},
    "random means": lambda _: {"init": "random-means", "n_init": 3, "method": "quasi-newton"},
    "hierarchical": lambda _: {"init": "hierarchical", "max_iter": 3},
}


def combined(name, data, structure, choice, n=90, seed=0):
    """A sample, a family and the options of a fit."""
    case, rng = CASES[name], np.random.default_rng(seed)
    sample, labels = case.labelled(n, seed)
    fields, latent = STRUCTURES[structure](labels, rng)
    sample = remade(sample, **fields | DATA[data](sample, labels, rng))
    return sample, case.model.family, {"k": 2, "latent": latent} | OPTIONS[choice](case.model)
