"""Names for the kinds of arrays that pass between layers."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
#: Positions by axis name, as arrays that broadcast against each other.
Coordinates: TypeAlias = Mapping[str, Any]
#: Axis names, in order.
Names: TypeAlias = tuple[str, ...]
