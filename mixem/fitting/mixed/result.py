"""The Fit of a mixed model."""

from mixem.fitting.continuous import Estimated


class MixedFit(Estimated):
    _counts: list[int]  # of each factor's groups

    def __repr__(self) -> str:
        return (
            f"<Fit of a MixedModel of {self._model.response!r}: "
            f"log_likelihood={self.log_likelihood:.4f}, {self.status}>"
        )

    def _heading(self) -> str:
        groups = " x ".join(f"{count:,}" for count in self._counts)
        return f"MixedModel of {self._model.response!r}: n = {self._total:,.10g}, groups = {groups}"
