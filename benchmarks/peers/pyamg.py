"""An assembled matrix under PyAMG, or under SciPy's direct solver."""

import numpy as np
import pyamg
import scipy.sparse
import scipy.sparse.linalg

import gpuvem as gv
from benchmarks import inputs
from benchmarks.harness import Result, timed
from gpuvem.backend import HOST


def solve_assembled(matrix: scipy.sparse.sparray, rhs: np.ndarray, solver: str) -> np.ndarray:
    matrix = scipy.sparse.csr_matrix(matrix)
    if solver == "SuperLU":
        return HOST.factorize(matrix)(rhs)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    if solver == "classical":
        hierarchy = pyamg.ruge_stuben_solver(matrix, strength=("classical", {"theta": 0.25, "norm": "min"}))
    else:
        hierarchy = pyamg.smoothed_aggregation_solver(matrix)
    # The Euclidean residual falls more slowly than the error, so this is no more accurate than gpuvem's 1e-10.
    values, failed = scipy.sparse.linalg.cg(matrix, rhs, rtol=1e-8, M=hierarchy.aspreconditioner())
    assert not failed
    return values


def solve(n: int, degree: int, solver: str) -> Result:
    """From a Voronoi mesh to the solution, with gpuvem's own matrix and load."""
    mesh = inputs.polygons("voronoi", n)

    def work() -> None:
        space = gv.Space(mesh, degree)
        free = np.ones(space.n_dofs, dtype=bool)
        free[space.boundary_dofs()] = False
        solve_assembled(space.stiffness()[free][:, free], space.load(inputs.SINE.source)[free], solver)

    return timed(work)[1] | {"method": solver}
