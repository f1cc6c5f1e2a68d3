"""Small public data sets, each as a `Sample` with named columns."""

from importlib.resources import files

import numpy as np

from mixem.data.convert.tables import Matrix
from mixem.data.sample import Sample

__all__ = ["earthquakes", "faithful", "galaxies", "nile", "saxony", "sleep"]


def _read(name: str, *, weighted: bool = False) -> Sample:
    """Load a bundled CSV file. With `weighted`, its last column holds the rows' weights."""
    header, *lines = files(__name__).joinpath(f"{name}.csv").read_text("utf-8").splitlines()
    values, columns = np.loadtxt(lines, delimiter=",", ndmin=2), tuple(header.split(","))
    if weighted:
        return Sample(values[:, :-1], weight=values[:, -1])._with(columns=columns[:-1])
    return Sample(values)._with(columns=columns)


def earthquakes() -> Sample:
    """Load the yearly numbers of earthquakes of magnitude 7 or more, from 1900 to 2006.

    Source: the US Geological Survey, as given by Zucchini and MacDonald 2009.

    Returns
    -------
    Sample
        One column, in the order of the years.

    Examples
    --------
    >>> import mixem
    >>> mixem.datasets.earthquakes()
    <Sample: 107 rows, 1 columns>
    """
    return _read("earthquakes")


def faithful() -> Sample:
    """Load 272 eruptions of the Old Faithful geyser: their duration and waiting time, in minutes.

    Source: Azzalini and Bowman 1990, and Härdle 1991, as in R's `datasets`.

    Returns
    -------
    Sample
        Two columns, "eruptions" and "waiting".

    Examples
    --------
    >>> import mixem
    >>> mixem.datasets.faithful()
    <Sample: 272 rows, 2 columns>
    """
    return _read("faithful")


def galaxies() -> Sample:
    """Load the velocities of 82 galaxies, in 1000 km/s.

    Source: Postman, Huchra and Geller 1986, and Roeder 1990, as in R's `MASS`, with its 26690
    corrected to 26960.

    Returns
    -------
    Sample
        One column.

    Examples
    --------
    >>> import mixem
    >>> mixem.datasets.galaxies()
    <Sample: 82 rows, 1 columns>
    """
    return _read("galaxies")


def nile() -> Sample:
    """Load the yearly flow of the Nile at Aswan from 1871 to 1970, in 10^8 cubic metres.

    Source: Cobb 1978, as in R's `datasets`.

    Returns
    -------
    Sample
        One column, in the order of the years.

    Examples
    --------
    >>> import mixem
    >>> mixem.datasets.nile()
    <Sample: 100 rows, 1 columns>
    """
    return _read("nile")


def saxony() -> Sample:
    """Load the number of boys in 6,115 Saxon families of twelve children, as a frequency table.

    Source: Geissler, as given by Sokal and Rohlf 1969, and in R's `vcd`.

    Returns
    -------
    Sample
        One column, with the numbers of families as weights.

    Examples
    --------
    >>> import mixem
    >>> mixem.datasets.saxony()
    <Sample: 13 rows, 1 columns, with weight>
    """
    return _read("saxony", weighted=True)


def sleep() -> Sample:
    """Load the mean reaction times in ms of 18 subjects, on ten days with three hours of sleep.

    Source: Belenky and others 2003, as in R's `lme4`.

    Returns
    -------
    Sample
        One column, with the days as `covariates` and the subject as `group`.

    Examples
    --------
    >>> import mixem
    >>> mixem.datasets.sleep()
    <Sample: 180 rows, 1 columns, with covariates, group>
    """
    x = _read("sleep").x
    return Sample(
        Matrix(x[:, :1], ("reaction",)),
        covariates=Matrix(x[:, 1:2], ("days",)),
        group=x[:, 2].astype(int),
    )._with(_factor_names=("subject",))
