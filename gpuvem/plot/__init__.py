"""Pictures. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from gpuvem.plot.histories import convergence
from gpuvem.plot.maps import degrees, indicators, mesh, solution

__all__ = ["convergence", "degrees", "indicators", "mesh", "solution"]
