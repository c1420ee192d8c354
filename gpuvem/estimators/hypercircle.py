"""The hypercircle estimator: the distance between the primal and the mixed solution."""

from dataclasses import replace

from gpuvem.backend import Array
from gpuvem.estimators.shared.flux_distance import distance_to_flux
from gpuvem.methods.primal import PrimalSolution
from gpuvem.space.coefficient import weighted_squares


def hypercircle(u: PrimalSolution) -> Array:
    """With a reaction or a Robin condition, the two approximations of u are compared too."""
    discretization = u.discretization
    squares = distance_to_flux(u, u.mixed.flux)
    if discretization.reaction is not None:
        # The pressure has degree p - 1, and is as close to that part of u as the primal solution is.
        own = u.shown.truncated(-1)
        gap = replace(own, coefficients=own.coefficients - u.mixed.pressure.coefficients)
        squares += weighted_squares(gap, discretization.reaction)
    if (robin := discretization.conditions.robin) is not None:
        squares += discretization.sum_to_cells(robin.energies(u.trace() - u.mixed.trace()), robin.rows)
    return squares
