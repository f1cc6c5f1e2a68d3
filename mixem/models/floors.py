"""Which variances of a fitted model are at their floor."""

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Mask
from mixem.families.steps import Steps


@quietly
def columns_at_floor(steps: Steps, theta: Floats, floor: Floats, at_floor: Mask) -> Mask:
    """(k, d): for one model, the columns in which the floor holds those components.

    A direction at the floor may lie along several columns, none of which is at its floor alone.
    """
    nearness = np.nan_to_num(floor / steps.variances(theta)[0])
    found: Mask = (nearness >= nearness.max(axis=1, keepdims=True) / 2) & at_floor[:, None]
    return found
