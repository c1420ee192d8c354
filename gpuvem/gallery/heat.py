"""Problems with a reaction or a Robin condition, on the unit square."""

import numpy as np

from gpuvem._errors import check_positive
from gpuvem.backend import Array
from gpuvem.gallery.case import Case
from gpuvem.mesh import generators
from gpuvem.problem.problem import Exact, Problem

_NEAR = 1e-9


def layer(reaction: float = 400.0) -> Case:
    """u = X(x) X(y), where X is near 1 but for a layer of width 1/√c at either end."""
    c = check_positive("reaction", reaction)
    k = c**0.5

    def profile(t: Array) -> tuple[Array, Array]:
        """X and its derivative. It solves -X'' + cX = c."""
        left, right = (np.exp(-k * distance) / (1 + np.exp(-k)) for distance in (t, 1 - t))
        return 1 - left - right, k * (left - right)

    def grad_u(x: Array, y: Array) -> tuple[Array, Array]:
        (along_x, slope_x), (along_y, slope_y) = profile(x), profile(y)
        return slope_x * along_y, along_x * slope_y

    def source(x: Array, y: Array) -> Array:
        return c * (1 - (1 - profile(x)[0]) * (1 - profile(y)[0]))

    exact = Exact(lambda x, y: profile(x)[0] * profile(y)[0], grad_u)
    return Case(generators.square(4), Problem(source, dirichlet=exact.u, exact=exact, reaction=c))


def fin(biot: float = 1.0) -> Case:
    """The upper half of a cooling fin: its root on the left is heated, and its top and its tip lose heat to the air."""
    from scipy.optimize import brentq

    alpha = check_positive("biot", biot, 1e12)
    # The first mode across the fin has μ tan μ = α.
    mu = float(brentq(lambda m: m * np.sin(m) - alpha * np.cos(m), 0, np.pi / 2, xtol=1e-16, rtol=1e-15))
    at_root = float(mu * np.cosh(mu) + alpha * np.sinh(mu))

    def u(x: Array, y: Array) -> Array:
        return np.cos(mu * y) * (mu * np.cosh(mu * (1 - x)) + alpha * np.sinh(mu * (1 - x))) / at_root

    def grad_u(x: Array, y: Array) -> tuple[Array, Array]:
        along = mu * np.sinh(mu * (1 - x)) + alpha * np.cosh(mu * (1 - x))
        return -mu * np.cos(mu * y) * along / at_root, -mu * np.tan(mu * y) * u(x, y)

    problem = Problem(
        dirichlet={"left": u},
        neumann={"bottom": 0.0},
        robin={"top": (alpha, 0.0), "right": (alpha, 0.0)},
        exact=Exact(u, grad_u),
    )
    sides = {
        "left": lambda x, y: x < _NEAR,
        "right": lambda x, y: x > 1 - _NEAR,
        "bottom": lambda x, y: y < _NEAR,
        "top": lambda x, y: y > 1 - _NEAR,
    }
    return Case(generators.square(4), problem, sides)
