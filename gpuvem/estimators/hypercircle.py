"""The hypercircle estimator: the distance between the primal solution and an equilibrated flux."""

from gpuvem.backend import Array
from gpuvem.discretization.flux import Flux
from gpuvem.discretization.polynomials import PiecewisePolynomial
from gpuvem.discretization.primal import Solution


def hypercircle(u: Solution) -> Array:
    return distance_to_flux(u, u._mixed._flux)


def distance_to_flux(u: Solution, flux: Flux) -> Array:
    """η_K² = ‖κ^½ ∇Π∇u + κ^-½ Π⁰σ‖²_K + S̃((I - Π∇)u) + S((I - Π⁰)σ), each term a sum of squares."""
    return projected_gap(u, flux) + u._projection.stabilization + flux.projection[1]


def projected_gap(u: Solution, flux: Flux) -> Array:
    """The first term of η_K²."""
    gap, gradient = flux.projection[0].coefficients.copy(), u._projection.gradient.coefficients
    gap[:, :, : gradient.shape[2]] -= gradient
    return PiecewisePolynomial(u._space, 0, gap).squared_norms()
