"""The hypercircle estimator: the distance between the primal and the mixed solution."""

from gpuvem.backend import Array
from gpuvem.estimators.shared.flux_distance import distance_to_flux
from gpuvem.methods.primal import PrimalSolution


def hypercircle(u: PrimalSolution) -> Array:
    return distance_to_flux(u, u.mixed.flux)
