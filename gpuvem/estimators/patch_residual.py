"""The patch estimator driven by residuals alone, which is efficient at every degree."""

from gpuvem.backend import Array
from gpuvem.estimators.fluxes.equilibration import Equilibration
from gpuvem.methods.primal import PrimalSolution


def patch_residual(u: PrimalSolution) -> Array:
    """κ∇Π∇u is a polynomial flux, so η_K² is the discrete energy of the correction δ, plus S̃((I - Π∇)u)."""
    return Equilibration(u).energies() * u.operator.diffusive_shares(u.loop.kappa.scale) + u.stabilization
