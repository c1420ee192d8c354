"""MATLAB files, as PolyMesher, mVEM and Sutton's code store meshes."""

from pathlib import Path

import numpy as np
import scipy.io

from gpuvem._errors import GpuvemError, listed
from gpuvem.io.raw import RawMesh

_NAMES = (("node", "elem"), ("node", "element"), ("vertices", "elements"), ("nodes", "elements"))


def read_mat(path: Path) -> RawMesh:
    with path.open("rb") as file:
        try:
            variables = {name: value for name, value in scipy.io.loadmat(file).items() if not name.startswith("__")}
        except NotImplementedError:
            raise GpuvemError("this is a MATLAB v7.3 file; save it again with save(..., '-v7')") from None
        except Exception as error:  # SciPy's parser raises whatever it trips over
            raise GpuvemError(f"this is not a MATLAB file, or it is truncated or damaged ({error})") from error
    structs = [value for value in variables.values() if getattr(value, "size", 0) == 1 and value.dtype.names]
    for scope in (variables, *({name: value[name].item() for name in value.dtype.names} for value in structs)):
        lowered = {name.lower(): value for name, value in scope.items()}
        for points, cells in _NAMES:
            if points in lowered and cells in lowered:
                return _mesh(np.asarray(lowered[points]), np.asarray(lowered[cells]))
    raise GpuvemError(
        f"expected the variables node and elem, Node and Element, or vertices and elements; found {listed(variables)}"
    )


def _mesh(points: np.ndarray, cells: np.ndarray) -> RawMesh:
    by_columns = points.ndim == 2 and points.shape[0] == 2
    points = points.T if by_columns else points
    try:
        if cells.dtype == object:
            lists = [cell.ravel() for cell in cells.ravel(order="F")]
            return RawMesh(points, np.fromiter(map(len, lists), int), np.concatenate([[], *lists], dtype=float), 1)
        table = (cells.T if by_columns else cells).astype(float)
        # Short rows end in NaN, or in 0 where the largest index shows that 0 is no vertex.
        padding = np.isnan(table) | ((table == 0) & np.any(table == len(points)))
        padding = np.logical_and.accumulate(padding[:, ::-1], axis=1)[:, ::-1]
    except (TypeError, ValueError, AttributeError, IndexError):
        raise GpuvemError("the cells must be a cell array of vertex lists, or a matrix of them") from None
    return RawMesh(points, (~padding).sum(axis=1), table[~padding], 1)
