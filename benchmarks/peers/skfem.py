"""scikit-fem with PyAMG, at degree 1."""

import numpy as np
import pyamg
import scipy.sparse.linalg
import skfem
from skfem.models import laplace

from benchmarks import inputs
from benchmarks.harness import Result, timed
from benchmarks.inputs import SINE


def solve(kind: str, n: int, refinements: int, solver: str) -> Result:
    """On quadrilaterals; `solver` is "classical" or "aggregation"."""
    points, cells, _ = inputs.fine_arrays(kind, n, refinements)
    (basis, values), result = timed(_solve, points.T.copy(), cells.T.copy(), solver)
    squared = skfem.Functional(lambda w: ((w.u.grad - np.array(SINE.exact.grad_u(*w.x))) ** 2).sum(axis=0))
    error = float(squared.assemble(basis, u=basis.interpolate(values))) ** 0.5
    return result | {"error": error, "unknowns": len(values), "method": f"Q1, {solver} AMG"}


def _solve(points: np.ndarray, cells: np.ndarray, solver: str) -> tuple:
    basis = skfem.Basis(skfem.MeshQuad(points, cells), skfem.ElementQuad1(), intorder=2)
    load = skfem.LinearForm(lambda v, w: SINE.source(*w.x) * v).assemble(basis)
    matrix, rhs, values, free = skfem.condense(laplace.assemble(basis), load, D=basis.get_dofs())
    if solver == "classical":
        hierarchy = pyamg.ruge_stuben_solver(matrix, strength=("classical", {"theta": 0.25, "norm": "min"}))
    else:
        hierarchy = pyamg.smoothed_aggregation_solver(matrix)
    values[free], failed = scipy.sparse.linalg.cg(matrix, rhs, rtol=inputs.TOLERANCE, M=hierarchy.aspreconditioner())
    assert not failed
    return basis, values
