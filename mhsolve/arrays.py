"""Names for the kinds of array that the package passes around, and two ways to index them.

The names are for the reader. NumPy's stubs infer the wrong dtype too often (`bincount` with
weights, for one) to hold the code to them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Flags = NDArray[Any]


def pick(array: Any, index: tuple[Any, ...]) -> Any:
    """Index an array along its leading dimensions as if those of length 1 were broadcast."""
    return array[tuple(i if n > 1 else 0 for i, n in zip(index, array.shape))]


def distinct_contexts(context: Mapping[str, Floats]) -> tuple[Ints, dict[str, Floats]]:
    """A number for each distinct combination of these 4-d arrays, and each number's values."""
    if not context:
        return np.zeros((1, 1, 1, 1), int), {}
    columns = np.stack(np.broadcast_arrays(*context.values()), axis=-1)
    distinct, number = np.unique(columns.reshape(-1, len(context)), axis=0, return_inverse=True)
    return number.reshape(columns.shape[:-1]), dict(zip(context, distinct.T))
