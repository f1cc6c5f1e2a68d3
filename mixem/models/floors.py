"""Which variances of a fitted model are at their floor."""

import numpy as np

from mixem._support.numerics import quietly
from mixem._support.types import Floats, Mask
from mixem.families.steps import Steps


@quietly
def columns_at_floor(steps: Steps, theta: Floats, floor: Floats, at_floor: Mask) -> Mask:
    """Return a mask `(k, d)` of the columns in which one model's components are at the variance
    floor.

    `at_floor` marks the components to examine. A direction at the floor may lie along several
    columns, none of which is at its floor alone. So a column is marked if its ratio floor /
    variance is at least half of the component's largest.
    """
    nearness = np.nan_to_num(floor / steps.variances(theta)[0])
    found: Mask = (nearness >= nearness.max(axis=1, keepdims=True) / 2) & at_floor[:, None]
    return found
