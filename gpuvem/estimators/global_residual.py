"""The global twin of the patch problems, which Dassi, Gedicke and Mascotto use to locate their inefficiency."""

from gpuvem.discretization.mixed import solve_hybridized
from gpuvem.discretization.primal import Solution
from gpuvem.estimators.hypercircle import projected_gap
from gpuvem.estimators.residuals import gradient_products


def global_residual(u: Solution) -> tuple[float, float]:
    """‖r‖ and ‖κ^-½ Π⁰σ + κ^½ ∇Π∇u‖, where a(σ, τ) - (div τ, r) = -(∇Π∇u, Π⁰τ) and div σ = Π⁰f.

    With r = 0 on Γ_D this is the mixed problem with homogeneous Dirichlet data and one more force.
    """
    with u._space.backend.running("solving the global residual problem"):
        solution = solve_hybridized(
            u._setting.with_zero_dirichlet(), u._load, lambda chunk: gradient_products(u, chunk)
        )
        squares = solution._pressure.squared_norms(), projected_gap(u, solution._flux)
        return float(squares[0].sum()) ** 0.5, float(squares[1].sum()) ** 0.5
