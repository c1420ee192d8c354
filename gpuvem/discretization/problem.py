"""The data of -div(κ∇u) = f."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gpuvem._errors import GpuvemError, check_type, listed
from gpuvem.discretization.fields import Field
from gpuvem.discretization.kappa import KappaSource


class Exact:
    """An exact solution, to measure errors against.

    Parameters
    ----------
    u : function of x and y
    grad_u : function of x and y that returns (ux, uy)
    singularities : points at which the gradient is unbounded
        Quadrature is graded towards them.
    """

    def __init__(self, u: Any, grad_u: Callable[[Any, Any], Any], singularities: Any = ()) -> None:
        self.u, self.grad_u = u, grad_u
        self._value, self._gradient = Field("exact u", u), Field("exact grad_u", grad_u, components=2)
        try:
            points = np.array(singularities, dtype=float)
            if points.size and (points.shape[1:] != (2,) or not np.isfinite(points).all()):
                raise ValueError
        except (TypeError, ValueError):
            raise GpuvemError(f"singularities must be a list of points (x, y), not {singularities!r}") from None
        self.singularities = tuple(dict.fromkeys((float(x), float(y)) for x, y in points.reshape(-1, 2)))

    def __repr__(self) -> str:
        return f"<Exact: singular at {listed(self.singularities)}>" if self.singularities else "<Exact: smooth>"


class Problem:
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
        self._source, self._kappa = Field("source", source), KappaSource(kappa)
        self._dirichlet, self._neumann = _by_name("dirichlet", dirichlet), _by_name("neumann", neumann)
        if None in self._dirichlet and None in self._neumann:
            raise GpuvemError("dirichlet and neumann both claim the whole boundary; give one of them by name")
        if dirichlet is None and None not in self._neumann:
            self._dirichlet = _by_name("dirichlet", 0.0)

    source = property(lambda self: self._given["source"])
    kappa = property(lambda self: self._given["kappa"])
    dirichlet = property(lambda self: self._given["dirichlet"])
    neumann = property(lambda self: self._given["neumann"])
    exact = property(lambda self: self._given["exact"])

    def __repr__(self) -> str:
        def places(data: Mapping[str | None, Field]) -> str:
            return ", ".join("the rest" if name is None else repr(name) for name in data) or "nothing"

        conditions = f"Dirichlet on {places(self._dirichlet)}; Neumann on {places(self._neumann)}"
        return f"<Problem: {conditions}; {'with' if self.exact else 'no'} exact solution>"


def _by_name(kind: str, given: Any) -> dict[str | None, Field]:
    """The key None stands for the boundary that no name covers."""
    if isinstance(given, Mapping):
        return {name: Field(f"{kind}[{name!r}]", value, normal=kind == "neumann") for name, value in given.items()}
    return {} if given is None else {None: Field(kind, given, normal=kind == "neumann")}
