"""The hypercircle estimator: the distance between the primal and the mixed solution."""

from gpuvem.backend import Array
from gpuvem.estimators.fluxes.flux_distance import distance_to_flux
from gpuvem.methods.primal import PrimalSolution


def hypercircle(u: PrimalSolution) -> Array:
    """A term beside the diffusion compares the two approximations of u too."""
    return sum((term.squared_gaps(u, u.mixed) for term in u.operator.terms), distance_to_flux(u, u.mixed.flux))
