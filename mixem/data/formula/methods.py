"""The methods of a Sample that evaluate a formula."""

from typing import Any, Self

from mixem._support.immutable import Immutable
from mixem.data.formula.frame import named_columns
from mixem.data.formula.recipe import Contents, Origin, Recipe


class FormulaMethods(Immutable):
    """The base class of `Sample`, which provides its formula methods."""

    _origin: Origin | None = None

    @classmethod
    def from_formula(cls, formula: str, table: Any, **fields: Any) -> Self:
        """Build a sample from a model formula and a table. This needs the package formulaic.

        Parameters
        ----------
        formula
            Such as `"y ~ x + C(site) + I(x**2)"`. The left side is `x`, and the right side gives
            the `covariates`. `"a + b ~ 1"` has two columns and no covariates. A formula without an
            intercept needs `Regression(intercept=False)`. The formula is run as Python code.
        table
            A pandas, Polars or Arrow table, or a dict of columns.
        **fields
            The other fields of a Sample. Each is the name of a column, a list of names, or its
            values for all rows of the table. `concomitants` may be a formula such as `"~ age"`.

        Returns
        -------
        Sample
            A sample whose columns are named after the formula's terms. The `by` of `fit_many` may
            name any column of the table.

        Raises
        ------
        ValueError
            If the formula cannot be evaluated, or has an offset or random effects. Those are given
            by `exposure` and `group`.

        Warns
        -----
        UserWarning
            If rows are left out because a covariate or a concomitant is missing. The warning gives
            their number. A row with a missing response is kept.

        Examples
        --------
        >>> import mixem
        >>> table = {"y": [1, 3, 5, 5, 7, 9.2], "dose": [0, 1, 2] * 2, "site": list("aaabbb")}
        >>> sample = mixem.Sample.from_formula("y ~ dose + site", table)
        >>> sample.covariate_names
        ('dose', 'site')
        >>> mixem.fit(sample, mixem.Regression(), k=1).model.params["coef"].round(2).tolist()
        [[0.95, 2.05, 4.07]]
        """
        columns = named_columns(table)
        return cls._of(Recipe.of(formula, columns, fields).applied(columns, needs_response=True))

    def like(self, new_table: Any, **fields: Any) -> Self:
        """Build a sample of new rows with this sample's formula, levels and centring.

        This sample must have been made by `from_formula`.

        Parameters
        ----------
        new_table
            A table, as in `from_formula`. It may lack the response, which is then missing, and the
            columns of `weight`, `label` and `stratified`.
        **fields
            These replace the original fields, and None removes one. A field that was given as
            values, and not by name, must be given again.

        Returns
        -------
        Sample

        Raises
        ------
        ValueError
            If a column is absent, or has a level that did not occur in the original rows.

        Examples
        --------
        >>> import mixem
        >>> table = {"y": [1, 3, 5, 8], "dose": [0, 1, 2, 3]}
        >>> sample = mixem.Sample.from_formula("y ~ center(dose)", table)
        >>> sample.like({"dose": [1.5, 4]}).covariates.tolist()
        [[0.0], [2.5]]
        """
        if self._origin is None:
            raise ValueError("like needs a sample that was made by Sample.from_formula")
        columns = named_columns(new_table)
        recipe = self._origin.recipe.for_new_rows(columns, fields)
        return self._of(recipe.applied(columns, needs_response=False))

    @classmethod
    def _of(cls, contents: Contents) -> Self:
        """Build a Sample from the evaluated contents of a formula, and record its origin."""
        kind: Any = cls
        try:
            sample = kind(contents.x, **contents.fields)
        except ValueError as error:
            if contents.origin.kept.all():
                raise
            raise ValueError(f"{error} (counting only the rows that were kept)") from None
        sample._set(_terms=sample._terms | contents.terms, _origin=contents.origin)
        return sample  # type: ignore[no-any-return]

    def _check_series(self, structure: Any) -> None:
        """Reject a structure that links adjacent rows, if a formula dropped rows in a series."""
        if self._origin is not None and structure is not None and structure._ties_rows:
            self._origin.check_series(structure)
