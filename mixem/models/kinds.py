"""The class of model that goes with each latent structure."""

from typing import NamedTuple

from mixem._support.types import Floats
from mixem.data.conform import Described
from mixem.latent import Structure
from mixem.latent.gate import Gate
from mixem.latent.gated_chain import GatedMarkov
from mixem.latent.markov import Markov
from mixem.latent.potts import Potts
from mixem.models.gated_hidden_markov import GatedHiddenMarkov
from mixem.models.gated_mixture import GatedMixture
from mixem.models.hidden_field import HiddenField
from mixem.models.hidden_markov import HiddenMarkov
from mixem.models.mixture import Mixture
from mixem.models.specification import Specification


class Kind(NamedTuple):
    structure: type[Structure]
    model: type[Mixture]


# Keyed by the name in a model file. A subclass comes before its base class.
KINDS = {
    "markov-concomitants": Kind(GatedMarkov, GatedHiddenMarkov),
    "markov": Kind(Markov, HiddenMarkov),
    "concomitants": Kind(Gate, GatedMixture),
    "potts": Kind(Potts, HiddenField),
}


def model_of(specification: Specification, d: int, theta: Floats, names: Described) -> Mixture:
    """Wrap a fitted parameter vector, unchecked, in the model class of its latent structure."""
    declared = specification.latent.declared
    if declared is None:
        return Mixture._trusted(specification, d, theta, names)
    found = (kind.model for kind in KINDS.values() if isinstance(declared, kind.structure))
    return next(found)._trusted(specification, d, theta, names)
