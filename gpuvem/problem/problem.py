"""The data of -div(κ∇u) = f."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvem._errors import GpuvemError, check_type, listed
from gpuvem._facade import Facade, inner
from gpuvem.problem.boundary import ByName
from gpuvem.problem.fields import Field
from gpuvem.problem.kappa import KappaSource


@dataclass(frozen=True)
class ExactData:
    value: Field
    gradient: Field
    singularities: tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class ProblemData:
    source: Field
    kappa: KappaSource
    dirichlet: ByName
    neumann: ByName
    exact: ExactData | None


class Exact(Facade[ExactData]):
    """An exact solution, to measure errors against.

    Parameters
    ----------
    u : function of x and y
    grad_u : function of x and y that returns (ux, uy)
    singularities : points at which the gradient is unbounded
        Quadrature is graded towards them.
    """

    def __init__(self, u: Any, grad_u: Callable[[Any, Any], Any], singularities: Any = ()) -> None:
        self.u = u
        self.grad_u = grad_u
        try:
            points = np.array(singularities, dtype=float)
            if points.size and (points.shape[1:] != (2,) or not np.isfinite(points).all()):
                raise ValueError
        except (TypeError, ValueError):
            raise GpuvemError(f"singularities must be a list of points (x, y), not {singularities!r}") from None
        self.singularities = tuple(dict.fromkeys((float(x), float(y)) for x, y in points.reshape(-1, 2)))
        self._inner = ExactData(Field("exact u", u), Field("exact grad_u", grad_u, components=2), self.singularities)

    def __repr__(self) -> str:
        return f"<Exact: singular at {listed(self.singularities)}>" if self.singularities else "<Exact: smooth>"


class Problem(Facade[ProblemData]):
    """-div(κ∇u) = f with boundary data. Data are numbers or vectorised functions of x and y.

    Parameters
    ----------
    source : f
    kappa : κ
        A number or a symmetric positive definite 2 × 2 tensor; an array with one of either a cell;
        {region: value}; or a function, which is sampled at the centroids.
    dirichlet : u on the boundary
        Holds wherever no Neumann datum is given, and is 0 by default; or {boundary name: datum}.
    neumann : n·κ∇u on the boundary
        {boundary name: datum}, or one datum for all that `dirichlet` does not name.
        A function of four arguments gets x, y and the outward normal nx, ny.
    exact : Exact, optional
        The solution, if it is known, to measure errors against.
    """

    def __init__(
        self,
        source: Any = 0.0,
        kappa: Any = 1.0,
        dirichlet: Any = None,
        neumann: Any = None,
        exact: Exact | None = None,
    ) -> None:
        if exact is not None:
            check_type("exact", exact, Exact)
        self._given = {"source": source, "kappa": kappa, "dirichlet": dirichlet, "neumann": neumann, "exact": exact}
        prescribed = _by_name("dirichlet", dirichlet)
        natural = _by_name("neumann", neumann)
        if None in prescribed and None in natural:
            raise GpuvemError("dirichlet and neumann both claim the whole boundary; give one of them by name")
        if dirichlet is None and None not in natural:
            prescribed = _by_name("dirichlet", 0.0)
        known = None if exact is None else inner(exact)
        self._inner = ProblemData(Field("source", source), KappaSource(kappa), prescribed, natural, known)

    source = property(lambda self: self._given["source"], doc="As it was given.")
    kappa = property(lambda self: self._given["kappa"], doc="As it was given.")
    dirichlet = property(lambda self: self._given["dirichlet"], doc="As it was given.")
    neumann = property(lambda self: self._given["neumann"], doc="As it was given.")
    exact = property(lambda self: self._given["exact"], doc="As it was given.")

    def __repr__(self) -> str:
        def places(data: ByName) -> str:
            return ", ".join("the rest" if name is None else repr(name) for name in data) or "nothing"

        conditions = f"Dirichlet on {places(self._inner.dirichlet)}; Neumann on {places(self._inner.neumann)}"
        return f"<Problem: {conditions}; {'with' if self.exact else 'no'} exact solution>"


def _by_name(kind: str, given: Any) -> ByName:
    if isinstance(given, Mapping):
        return {name: Field(f"{kind}[{name!r}]", value, normal=kind == "neumann") for name, value in given.items()}
    return {} if given is None else {None: Field(kind, given, normal=kind == "neumann")}
