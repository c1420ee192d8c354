"""NumPy or CuPy, and the few operations that the array API lacks. Only this folder imports CuPy."""

from gpuvem.backend.arrays import Array, Matrix, constant, namespace, to_numpy
from gpuvem.backend.base import Backend
from gpuvem.backend.select import HOST, backend_of, get_backend

__all__ = ["HOST", "Array", "Backend", "Matrix", "backend_of", "constant", "get_backend", "namespace", "to_numpy"]
