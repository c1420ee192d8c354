"""The entry point to all estimators, and what they return."""

from collections.abc import Callable

from gpuvem._errors import GpuvemError, check_choice, check_type
from gpuvem._lazy import lazy
from gpuvem._timing import phase
from gpuvem.backend import Array
from gpuvem.discretization.primal import Solution
from gpuvem.estimators.guaranteed import guaranteed
from gpuvem.estimators.hypercircle import hypercircle
from gpuvem.estimators.patch import patch
from gpuvem.estimators.patch_residual import patch_residual
from gpuvem.estimators.residual import residual

_SQUARED_INDICATORS: dict[str, Callable[[Solution], Array]] = {
    "hypercircle": hypercircle,
    "residual": residual,
    "patch": patch,
    "patch-residual": patch_residual,
    "guaranteed": guaranteed,
}
ESTIMATORS = tuple(_SQUARED_INDICATORS)


class Estimate:
    """An error estimate, as `estimate` returns it.

    Attributes
    ----------
    name : str
    total : float
        Its square is the sum of the squares of `cells`.
    cells : array
        One indicator a cell, on the solution's device.
    """

    def __init__(self, name: str, solution: Solution, squares: Array) -> None:
        self.name, self._solution = name, solution
        self.cells: Array = squares**0.5
        self.total = float(squares.sum()) ** 0.5
        if not self.total < float("inf"):
            xp = solution._space.backend.xp
            cell = int(xp.argmin(xp.isfinite(squares)))
            raise GpuvemError(f"the {name} estimate broke down in floating point at cell {cell}; see mesh.quality()")

    @lazy
    def oscillation(self) -> float:
        """(Σ h²/(p²κ) ‖f - Π⁰_{p-1}f‖²)^½. Only "guaranteed" has the data's effect inside `total`."""
        return self._solution._oscillation

    def __repr__(self) -> str:
        return f"<Estimate {self.name!r}: {self.total:.4e} over {len(self.cells):,} cells>"


def estimate(u: Solution, estimator: str = "hypercircle", *, flux: str = "patch-residual") -> Estimate:
    """Estimate the error of a primal solution.

    Parameters
    ----------
    estimator : str
        "hypercircle" estimates the combined energy and flux error, from a global mixed solve.
        "residual", "patch" and "patch-residual" estimate the energy error from local work.
        "guaranteed" bounds the energy error from above, with no unknown constant.
    flux : "patch-residual" or "mixed"
        Where "guaranteed" takes its flux from.
    """
    check_type("u", u, Solution)
    check_choice("estimator", estimator, ESTIMATORS)
    check_choice("flux", flux, ("patch-residual", "mixed"))
    if flux == "mixed" and estimator != "guaranteed":
        raise GpuvemError(f'flux="mixed" applies to the "guaranteed" estimator, not to {estimator!r}')
    with u._space.backend.running(f"estimating with {estimator!r}"), phase(estimator):
        squares = guaranteed(u, mixed_flux=True) if flux == "mixed" else _SQUARED_INDICATORS[estimator](u)
        return Estimate(estimator, u, squares)
