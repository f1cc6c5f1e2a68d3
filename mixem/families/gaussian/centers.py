"""Compiled densities whose statistics are moments about a center for each component."""

from mixem._support.types import Floats, Indices
from mixem.families.density import Model
from mixem.families.table_density import TableDensity


class CenteredDensity(TableDensity):
    """A compiled density whose statistics are each component's count, sums and products about a
    center.

    A prepared model is three arrays: the offsets, the centers, and the rest of the kernel's
    coefficients.
    """

    sufficient = skips_missing = True

    @property
    def center_size(self) -> int:
        """The number of coordinates in one component's center."""
        return self.d

    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        offset, rest = super().prepare(theta, sets, given=given)
        size = self.k * self.center_size
        return [offset, rest[:, :size], rest[:, size:]]

    def origin(self, model: Model) -> Floats:
        return model[1].reshape(self.k, -1)

    def moved(self, results: Floats, old: Floats, new: Floats) -> Floats:
        """Convert one model's moments from the `old` centers to the `new` ones.

        With the count n, the sums S, the products P (or only their diagonal) and s = old - new:

            S_new = S + n s,    P_new = P + h s' + s h',    where h = S + n s / 2.
        """
        results, shift, d = results.copy(), old - new, old.shape[1]
        statistics = results[0, 1:].reshape(self.k, -1)
        sums, products = statistics[:, 1 : 1 + d], statistics[:, 1 + d :]
        half = statistics[:, :1] * shift / 2
        sums += half
        if products.shape[1] == d:
            products += 2 * sums * shift
        else:
            crossed = sums[:, None] * shift[..., None]
            products += (crossed + crossed.swapaxes(1, 2)).reshape(self.k, -1)
        sums += half
        return results
