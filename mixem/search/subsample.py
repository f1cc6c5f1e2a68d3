"""Subsamples of large data sets, weighted to represent all rows. Groups of rows are drawn whole."""

from functools import partial

import numpy as np

from mixem._support.types import Indices
from mixem.data.batch import Batch
from mixem.data.sample import Sample, joined
from mixem.data.units import units_in, units_of
from mixem.latent import Latent
from mixem.models.preparation import Preparation, arranged
from mixem.search import policy


def subsample(prepared: Preparation, sets: Indices, size: int, seed: int) -> Batch:
    """Return a batch with a weighted subsample of about `size` rows of each of `sets`.

    The data sets keep their indices in the batch, and all others are empty.
    """
    batch, data_summary, k = prepared.batch, prepared.data_summary, prepared.specification.k
    if batch.sample._key is not None:
        found, latent = {}, prepared.specification.latent
        for index in sets:
            share = max(
                size / data_summary.n_positive[index],
                k * policy.SUBSAMPLE_UNITS / prepared.n[index],
            )
            parts = list(batch.each(partial(_some_units, latent, index, share, seed)))
            drawn = units_of(Batch.of_sets(parts, 0))
            weight = drawn.batch.sample._weights
            found[index] = drawn.take(np.arange(len(weight)), weight)  # with distinct keys
        none = found[sets[0]]._rows(slice(0))
        few = Batch.of_sets([found.get(index, none) for index in range(batch.count)], batch.threads)
    elif (few := data_summary.subsample(sets, size, seed)).sample.label is not None:
        for_sets = [[few.sample_of(index)] for index in range(few.count)]
        for index in sets:
            firsts = batch.each(lambda chunk, i=index: _first_labelled(chunk.sample_of(i)))
            for_sets[index].append(_first_labelled(joined(list(firsts))))
        few = Batch.of_sets([joined(samples) for samples in for_sets], few.threads)
    return arranged(prepared.specification, few)[0]


def _some_units(latent: Latent, index: int, share: float, seed: int, batch: Batch) -> Sample:
    """Draw the fraction `share` of the units (groups or pieces of series) of data set `index`.

    The draw is stratified by label, with the unlabelled units as one stratum. Each stratum's
    weights are scaled up by its sampling fraction's inverse.
    """
    units = units_of(Batch(latent.in_pieces(units_in(batch.sample_of(index)).rows.sample), 0))
    observed, rng = units.batch.sample, np.random.default_rng(seed)
    label = np.where(observed._weights > 0, -1 if observed.label is None else observed.label, -2)
    weight = np.zeros(len(observed))
    for members in (np.flatnonzero(label == each) for each in np.unique(label[label > -2])):
        drawn = rng.permutation(members)[: int(np.ceil(share * len(members)))]
        weight[drawn] = observed._weights[drawn] * (len(members) / len(drawn))
    return units.take(weight.nonzero()[0], weight[weight > 0])


def _first_labelled(sample: Sample) -> Sample:
    """Return the first LABELLED_ROWS rows with positive weight of each label."""
    assert sample.label is not None
    rows = np.flatnonzero((sample.label >= 0) & (sample._weights > 0))
    rows = rows[sample.label[rows].argsort(kind="stable")]
    place = np.arange(len(rows)) - sample.label[rows].searchsorted(sample.label[rows])
    return sample._rows(rows[place < policy.LABELLED_ROWS])
