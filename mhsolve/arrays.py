"""Names for the kinds of array that the package passes around.

They are for the reader. NumPy's stubs infer the wrong dtype too often (`bincount` with weights,
for one) to hold the code to them.
"""

from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Flags = NDArray[Any]
