"""Latent structures: how rows come by their components. They know no family."""

from mixem.data.sample import Sample
from mixem.latent.base import Latent
from mixem.latent.grouped import Grouped

__all__ = ["INDEPENDENT", "STRUCTURES", "Latent", "latent_for"]

# By the field of a Sample that asks for each.
STRUCTURES: dict[str, type[Latent]] = {
    "group": Grouped,
}
INDEPENDENT = Latent()


def latent_for(sample: Sample) -> Latent:
    if not (names := [name for name in STRUCTURES if getattr(sample, name) is not None]):
        return INDEPENDENT
    name, *others = names
    if others := others or [n for n in STRUCTURES[name].refuses if getattr(sample, n) is not None]:
        raise ValueError(f"{name} does not go with {others[0]}")
    return STRUCTURES[name](sample)
