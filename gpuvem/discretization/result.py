"""What primal and mixed solutions have in common."""

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem._lazy import lazy
from gpuvem._timing import phase
from gpuvem.backend import to_numpy
from gpuvem.discretization.distance import squared_distances
from gpuvem.discretization.polynomials import PiecewisePolynomial
from gpuvem.discretization.problem import Exact, Problem
from gpuvem.discretization.setting import Setting
from gpuvem.linalg.solve import Report
from gpuvem.mesh.mesh import Mesh


class Result:
    report: Report

    def __init__(self, setting: Setting, report: Report) -> None:
        self._setting, self._space, self.report = setting, setting.space, report

    @lazy
    def mesh(self) -> Mesh:
        return Mesh._of(self._space.mesh)

    @property
    def problem(self) -> Problem:
        return self._space.problem

    @property
    def degrees(self) -> np.ndarray:
        """The degree of each cell."""
        return to_numpy(self._space.degrees).copy()

    def _exact(self) -> Exact:
        if self.problem.exact is None:
            raise GpuvemError("an error needs the exact solution: pass exact=gv.Exact(u, grad_u) to the Problem")
        return self.problem.exact

    def _gradient_error(self, gradient: PiecewisePolynomial) -> float:
        exact = self._exact()
        with self._space.backend.running("measuring the error"), phase("errors"):
            return float(squared_distances(exact._gradient, gradient, exact.singularities).sum()) ** 0.5

    def __repr__(self) -> str:
        space, report = self._space, self.report
        low = int(space.degrees.min())
        how = "directly" if report.solver == "direct" else f"in {report.iterations} CG iterations"
        return (
            f"<{type(self).__name__}: degree {low if low == space.top else f'{low} to {space.top}'} on "
            f"{space.n_cells:,} cells, {space.n_dofs:,} primal unknowns, solved {how} on {report.device}>"
        )
