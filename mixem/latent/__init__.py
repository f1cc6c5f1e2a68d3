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
    for name, structure in STRUCTURES.items():
        if getattr(sample, name) is not None:
            return structure(sample)
    return INDEPENDENT
