"""Type aliases for arrays and for the random number generator."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Seeds: TypeAlias = NDArray[np.uint64]
Array: TypeAlias = NDArray[Any]
Params: TypeAlias = dict[str, Floats]
# Quoted, so that `import mixem` does not load numpy.random.
Random: TypeAlias = "np.random.Generator"
