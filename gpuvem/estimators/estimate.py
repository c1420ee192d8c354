"""The entry point to all estimators, and what they return."""

from collections.abc import Callable
from dataclasses import dataclass

from gpuvem._errors import GpuvemError, check_choice, check_type
from gpuvem._facade import Facade, wrap
from gpuvem._timing import phase
from gpuvem.backend import Array
from gpuvem.estimators.guaranteed import guaranteed
from gpuvem.estimators.hypercircle import hypercircle
from gpuvem.estimators.patch import patch
from gpuvem.estimators.patch_residual import patch_residual
from gpuvem.estimators.residual import residual
from gpuvem.methods.primal import PrimalSolution
from gpuvem.methods.solutions import Solution, primal_of

#: An estimator is a function from a solution to the squared indicator of each cell.
_SQUARED_INDICATORS: dict[str, Callable[[PrimalSolution], Array]] = {
    "hypercircle": hypercircle,
    "residual": residual,
    "patch": patch,
    "patch-residual": patch_residual,
    "guaranteed": guaranteed,
}
ESTIMATORS = tuple(_SQUARED_INDICATORS)


@dataclass(frozen=True, eq=False)
class Indicators:
    name: str
    solution: PrimalSolution
    cells: Array
    total: float


class Estimate(Facade[Indicators]):
    """An error estimate, as `estimate` returns it."""

    @property
    def name(self) -> str:
        """The estimator's."""
        return self._inner.name

    @property
    def total(self) -> float:
        """Its square is the sum of the squares of `cells`."""
        return self._inner.total

    @property
    def cells(self) -> Array:
        """One indicator a cell, on the solution's device."""
        return self._inner.cells

    @property
    def oscillation(self) -> float:
        """(Σ h²/(p²κ) ‖f - Π⁰_{p-1}f‖²)^½. Only "guaranteed" has the data's effect inside `total`."""
        return float(self._inner.solution.discretization.source_oscillations.sum()) ** 0.5

    @property
    def boundary_oscillation(self) -> float:
        """The same for the boundary data: about the energy of what the solve misses of them."""
        return float(self._inner.solution.discretization.boundary_oscillations.sum()) ** 0.5

    def __repr__(self) -> str:
        return f"<Estimate {self.name!r}: {self.total:.4e} over {len(self.cells):,} cells>"


def estimate(u: Solution, estimator: str = "hypercircle", *, flux: str | None = None) -> Estimate:
    """Estimate the error of a primal solution.

    Parameters
    ----------
    u : Solution
    estimator : str
        "hypercircle" estimates the combined energy and flux error, from a global mixed solve.
        "residual", "patch" and "patch-residual" estimate the energy error from local work.
        "guaranteed" bounds the energy error from above, with no unknown constant.
    flux : "patch-residual" or "mixed", optional
        Where "guaranteed" takes its flux from: by default the first in the paper's formulation, and the second,
        which is sharper, in the enhanced one.
    """
    check_type("u", u, Solution)
    check_choice("estimator", estimator, ESTIMATORS)
    if flux is not None:
        check_choice("flux", flux, ("patch-residual", "mixed"))
    if flux == "mixed" and estimator != "guaranteed":
        raise GpuvemError(f'flux="mixed" applies to the "guaranteed" estimator, not to {estimator!r}')
    solution = primal_of(u)
    backend = solution.loop.backend
    with backend.running(f"estimating with {estimator!r}"), phase(estimator):
        if estimator == "guaranteed" and flux is not None:
            squares = guaranteed(solution, mixed_flux=flux == "mixed")
        else:
            squares = _SQUARED_INDICATORS[estimator](solution)
        solution.discretization.warn_of_jumps(solution.nodes.leading)
        total = float(squares.sum()) ** 0.5
        if not total < float("inf"):
            cell = int(backend.xp.argmin(backend.xp.isfinite(squares)))
            raise GpuvemError(
                f"the {estimator} estimate broke down in floating point at cell {cell}; see mesh.quality()"
            )
        return wrap(Estimate, Indicators(estimator, solution, squares**0.5, total))
