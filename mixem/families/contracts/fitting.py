"""What a family supplies to a fit: its E-step, its M-step, and their costs."""

from mixem._support.layout import Layout
from mixem.families import custom
from mixem.families.bound import Binding
from mixem.families.contracts.data import DataRules
from mixem.families.density import Density
from mixem.families.steps import Steps


class Fitting(DataRules):
    """What a fit asks of a family. A built-in family must define the first two.

    - `_density`: its Density, which does the E-step.
    - `_bind`: its Steps, which add the M-step and the score on a batch of data sets.
    - `_declared_traits`, `_traits`: the properties that decide which features it goes with.
    - `_rows_needed`, `_rows_to_interpolate`: how many rows determine one component.
    - `_row_work`: the rough cost of one row in the E-step.
    """

    # The family's traits, which `_traits` explains.
    _declared_traits = frozenset({"averages"})

    @property
    def _traits(self) -> frozenset[str]:
        """The properties of the family that other code asks about. They are a subset of:

        - adds: the statistics of several chunks of rows can be added.
        - atoms: a component has point masses as well as a density.
        - averages: its imputed values are means, which can be averaged with those of other
          families.
        - extremes: its layout depends on the largest values in the data.
        - floor: its components can collapse, and can be given a variance floor.
        - groups: the rows of a group are dependent within a component. The family is therefore
          given whole groups, including repeated rows and rows whose values are all missing, and no
          two data sets have a group key in common.
        - levels: it accepts the codes of a categorical column.
        - moments: a region of rows can be replaced by points with the same mean and covariance.
        - nested: each component is itself a mixture.
        - robust: outliers have little influence on the fit.
        - single: it has a sweep in float32.
        - sparse: it reads an entry that a sparse matrix does not store as a zero.
        - units: its fit depends on the units of the columns.
        """
        is_users_codes = self.discrete and type(self).__module__ != "mixem"
        return self._declared_traits | {"levels"} if is_users_codes else self._declared_traits

    def _density(self, layout: Layout, d: int) -> Density:
        """Create the Density, which computes log-densities and statistics (the E-step)."""
        return custom.CustomDensity(self, layout, d)

    def _bind(self, binding: Binding) -> Steps:
        """Create the Steps, which do the M-step and the score on a batch of data sets."""
        return custom.CustomSteps(self, binding)

    def _rows_needed(self, d: int) -> int:
        """Return the smallest number of rows from which one component can be estimated."""
        return 2

    def _rows_to_interpolate(self, d: int) -> int:
        """Return the number of rows that one component can fit exactly, if the parameters that all
        components share are also fitted to those rows alone."""
        return self._rows_needed(d)

    def _row_work(self, d: int) -> float:
        """Return a rough count of the E-step's operations for one row and one component."""
        return 1500 + 100 * d
