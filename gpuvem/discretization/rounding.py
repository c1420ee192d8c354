"""A model of the errors that rounding alone causes, fitted to measured floors (`benchmarks/convergence.py`).

Each cell's matrix misses the constants by ε, which adds up over the unknowns. Thin cells amplify it, and so do
high degrees in the primal method.
"""

from typing import NamedTuple

from gpuvem.discretization.polynomials import PiecewisePolynomial
from gpuvem.mesh.checks import EPSILON


class Rounding(NamedTuple):
    energy: float
    flux: float


def rounding_floor(value: PiecewisePolynomial, level: float) -> Rounding:
    """For the solution `value`, which was solved for less the constant `level`."""
    space, xp, linear = value.space, value.space.backend.xp, value.coefficients[:, 0, :3]
    sizes = xp.abs(linear[:, 0] - level) + xp.abs(linear[:, 1]) + xp.abs(linear[:, 2])
    unit = EPSILON * space.top * float(xp.max(sizes * space.kappa.scale**0.5))
    stretch = float(space.stretch().max())
    thinness = stretch**2 * (1 + stretch**0.5 / 10)
    from_data = EPSILON * abs(level) * (space.kappa.extremes[1] * space.n_dofs) ** 0.5
    return Rounding(
        energy=unit * (space.n_dofs * (1 + (space.top / 8) ** 3) + thinness / 4) + from_data,
        flux=unit * (space.n_dofs / 15 + 10 * space.n_dofs**0.5 + thinness) + from_data,
    )
