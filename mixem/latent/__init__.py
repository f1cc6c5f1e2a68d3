"""Latent structures: how the rows are assigned to components.

Examples are independent rows, groups, Markov chains and random fields. A structure does not depend
on any family. latent/base.py says what a structure must define.
"""

from collections.abc import Callable

from mixem.data.sample import Sample
from mixem.latent.base import Latent, Structure
from mixem.latent.gate import gated
from mixem.latent.grouped import Grouped
from mixem.latent.truncated import Truncated

__all__ = ["INDEPENDENT", "STRUCTURES", "Latent", "Structure", "latent_for"]

# The structures that a field of the Sample selects, by that field's name. Users select the others
# by passing a Structure as `latent`.
STRUCTURES: dict[str, Callable[[Sample], Latent]] = {
    "concomitants": gated,
    "group": Grouped,
}
INDEPENDENT = Latent()


def latent_for(sample: Sample, declared: Structure | None = None) -> Latent:
    """Return the latent structure that a sample's fields and any `declared` Structure select.

    Raises ValueError if the sample has a field that cannot be combined with that structure.
    """
    names = [name for name in STRUCTURES if getattr(sample, name) is not None]
    if declared is not None:
        latent, name = declared._latent_for(sample), declared._name
    elif names:
        latent, name = STRUCTURES[names[0]](sample), names.pop(0)
    elif sample._has_row_windows:
        latent, name = Truncated(), "a window that differs by row"
    else:
        latent = INDEPENDENT
    if sample.sequence is not None and latent.key != "sequence":
        raise ValueError("a sample with sequence needs a chain: latent=Markov(), or a HiddenMarkov")
    if latent is not INDEPENDENT:
        names = [name for name in names if name not in latent.takes]
        for other in [*names, *(n for n in latent.refuses if getattr(sample, n) is not None)]:
            raise ValueError(f"{name} does not go with {other}")
    return latent
