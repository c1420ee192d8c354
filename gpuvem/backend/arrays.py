"""What kind an array is, and moving it to the host."""

from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import array_api_compat
import array_api_compat.numpy
import numpy as np

Array: TypeAlias = Any  # a NumPy or CuPy array
Matrix: TypeAlias = Any  # a SciPy or cupyx CSR matrix

_constants: dict[tuple, Array] = {}


def namespace(array: Array) -> Any:
    """The array-API namespace that `array` belongs to."""
    if isinstance(array, np.ndarray):
        return array_api_compat.numpy
    return array_api_compat.array_namespace(array)


def on_device(array: object) -> bool:
    return array_api_compat.is_cupy_array(array)


def to_numpy(array: Array) -> np.ndarray:
    """The values of `array` as a NumPy array, copied from the GPU if they live there."""
    return array.get() if on_device(array) else np.asarray(array)


def constant(like: Array, build: Callable[..., np.ndarray], *arguments: Hashable) -> Array:
    """The table `build(*arguments)` on the device of `like`, built and transferred once."""
    key = (type(like), str(like.device), build, arguments)
    if key not in _constants:
        _constants[key] = namespace(like).asarray(build(*arguments), device=like.device)
    return _constants[key]
