"""The step of ECME that maximises the log-likelihood itself (Liu and Rubin 1994; NKM 4.3.1)."""

from collections.abc import Callable

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices

# The limit on trial steps, each of which costs an E-step. Near the optimum a few are enough, but
# from a poor start it takes dozens.
_MOST_TRIALS = 50

# A function of the data sets and their parameter vectors. It returns the log-likelihoods, their
# gradients in one block of the parameters, and the Fisher scoring steps in that block.
ScoringStep = Callable[[Indices, Floats], tuple[Floats, Floats, Floats]]


@quietly
def maximize_block(
    scoring_step: ScoringStep,
    constrain: Callable[[Floats, Floats], object],
    sets: Indices,
    theta: Floats,
    block: slice,
) -> Indices:
    """Maximise each model's log-likelihood over `theta[:, block]`, in place, by Fisher scoring.

    A step that lowers the log-likelihood is tried again at a third of its length. After one that
    raises it, the length becomes that of the maximum along the step, by the secant of the two
    slopes, and at most triples. The information of the complete data overstates the curvature, so
    that unit steps would be too short: they take twice the E-steps for t with 3 degrees of freedom.
    `constrain(trial, theta)` brings a trial back into the parameter space, in place. Returns the
    number of E-steps that each model took.
    """
    best, gradient, change = scoring_step(sets, theta)
    passes, length = np.ones(len(sets), np.intp), np.ones((len(sets), 1))
    for _ in range(_MOST_TRIALS):
        trial = theta.copy()
        trial[:, block] += length * change
        constrain(trial, theta)
        step = (trial - theta)[:, block]
        gain = (step * gradient).sum(axis=1)
        if not len(models := np.flatnonzero(gain > 1e-13 * abs(best))):
            break
        reached, new_gradient, new_change = scoring_step(sets[models], trial[models])
        passes[models] += 1
        rose = reached > best[models]
        length[models[~rose]] /= 3
        models = models[rose]
        curvature = gain[models] - (step[models] * new_gradient[rose]).sum(axis=1)
        length[models, 0] *= gain[models] / np.maximum(curvature, gain[models] / 3)
        theta[models], best[models] = trial[models], reached[rose]
        gradient[models], change[models] = new_gradient[rose], new_change[rose]
    return passes
