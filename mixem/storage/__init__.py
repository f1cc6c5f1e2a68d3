"""Saving and loading models and batches. docs/model-files.md has the format."""

import os
from typing import Any

from mixem.fitting.results.fits import Fits
from mixem.inference.chosen import Selections
from mixem.models.continuous import ContinuousModel
from mixem.models.file import from_document, read_document, save_model, write_document
from mixem.models.mixture import Mixture
from mixem.storage.reading import batch_from
from mixem.storage.writing import batch_document


def save(
    model: Mixture | ContinuousModel | Fits | Selections, path: str | os.PathLike[str]
) -> None:
    """Save a model, or the models of a batch, to a JSON file.

    An existing file is replaced only once the new one is complete.

    Parameters
    ----------
    model
        A Mixture or one of its subclasses, a StateSpace or a MixedModel, such as `fit.model`. Or
        the result of `fit_many` or `select_many`, whose keys, models, statuses and criteria are
        saved without the rows.
    path
        The path of the JSON file.

    Raises
    ------
    TypeError
        For a family of your own, or a key of a type that a file cannot hold. Those can be pickled.
    ValueError
        For a batch in which no data set has a model, or which exceeds the size limits of a file.

    Examples
    --------
    >>> import mixem
    >>> model = mixem.Mixture(mixem.Poisson(), [0.5, 0.5], rate=[1, 6])
    >>> mixem.save(model, "model.json")
    >>> mixem.load("model.json") == model
    True
    """
    if isinstance(model, Fits | Selections):
        write_document(batch_document(model), path)
    else:
        save_model(model, path)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model or a batch that `save` wrote. No code is run, and everything is validated.

    Parameters
    ----------
    path
        The path of a file from this or any earlier release.

    Returns
    -------
    Mixture, StateSpace, MixedModel, Fits or Selections
        The parameters are exactly those that were saved, bit for bit. A loaded batch has no rows,
        so it predicts only on data that are given to it, and has no standard errors.

    Raises
    ------
    ValueError
        If the file is damaged, is not a model, or needs a newer mixem.

    Examples
    --------
    >>> import mixem
    >>> counts = {"low": [0, 1, 0, 1, 9, 11], "high": [2, 3, 2, 3, 29, 31]}
    >>> mixem.save(mixem.fit_many(counts, mixem.Poisson(), k=2), "models.json")
    >>> fits = mixem.load("models.json")
    >>> fits.keys.tolist(), fits.predict({"high": [9, 29]})[0].tolist()
    (['low', 'high'], [0, 1])
    """
    return read_document(
        path, lambda found: (batch_from if "batch" in found else from_document)(found)
    )
