"""The test cases of Dassi, Gedicke and Mascotto."""

import numpy as np

from gpuvem.backend import Array
from gpuvem.gallery.case import Case, corner_solution
from gpuvem.mesh import generators
from gpuvem.problem.problem import Exact, Problem


def sine() -> Case:
    def u(x: Array, y: Array) -> Array:
        return np.sin(np.pi * x) * np.sin(np.pi * y)

    def grad_u(x: Array, y: Array) -> tuple[Array, Array]:
        x, y = np.pi * x, np.pi * y
        return np.pi * np.cos(x) * np.sin(y), np.pi * np.sin(x) * np.cos(y)

    problem = Problem(lambda x, y: 2 * np.pi**2 * u(x, y), dirichlet=u, exact=Exact(u, grad_u))
    return Case(generators.square(4), problem)


def bubble() -> Case:
    exact = Exact(
        lambda x, y: x * (1 - x) * y * (1 - y), lambda x, y: ((1 - 2 * x) * y * (1 - y), x * (1 - x) * (1 - 2 * y))
    )
    problem = Problem(lambda x, y: 2 * (x * (1 - x) + y * (1 - y)), dirichlet=exact.u, exact=exact)
    return Case(generators.square(4), problem)


def lshape() -> Case:
    exact = corner_solution(2 / 3, 1.5 * np.pi)

    def normal_derivative(x: Array, y: Array, nx: Array, ny: Array) -> Array:
        ux, uy = exact.grad_u(x, y)
        return nx * ux + ny * uy

    problem = Problem(dirichlet=0.0, neumann={"outer": normal_derivative}, exact=exact)
    return Case(generators.lshape(2), problem, {"outer": generators.is_outer})


def slit() -> Case:
    exact = corner_solution(1 / 4, 2 * np.pi)
    problem = Problem(dirichlet=exact.u, neumann={"slit_bottom": 0.0}, exact=exact)
    return Case(generators.slit(2), problem, {"slit_bottom": generators.is_slit_bottom})
