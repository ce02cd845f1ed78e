"""Short names for the array types in signatures."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Indices: TypeAlias = NDArray[np.uint32]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a SciPy sparse array
Matrix: TypeAlias = Any  # a SciPy sparse array, or a NumPy one
Expression: TypeAlias = Any  # a CVXPY expression
