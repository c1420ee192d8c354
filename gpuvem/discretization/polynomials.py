"""Piecewise polynomials in the cells' orthonormal bases: what can be computed of a virtual function."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem.backend import HOST, Array, backend_of, to_numpy
from gpuvem.backend.dense import dot
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.space import Space
from gpuvem.element.tables import dimension
from gpuvem.mesh.subdivision import Subdivision


@dataclass(frozen=True, eq=False)
class PiecewisePolynomial:
    """A scalar or a vector of degree p + `shift` in each cell of degree p."""

    space: Space
    shift: int
    coefficients: Array  # (cells, components, basis), padded with zeros

    @classmethod
    def zero(cls, space: Space, shift: int, components: int = 1) -> "PiecewisePolynomial":
        return cls(space, shift, space.backend.xp.zeros((space.n_cells, components, dimension(space.top + shift))))

    def on(self, chunk: Chunk) -> tuple[int, Array]:
        """The degree and the coefficients in the chunk's cells."""
        degree = chunk.batch.degree + self.shift
        return degree, self.coefficients[chunk.cells, :, : dimension(degree)]

    def put(self, chunk: Chunk, coefficients: Array) -> None:
        """`coefficients`: `(cells, components · basis)`."""
        coefficients = coefficients.reshape(len(chunk), self.coefficients.shape[1], -1)
        self.coefficients[chunk.cells, :, : coefficients.shape[2]] = coefficients

    def squared_norms(self) -> Array:
        """∫_K v², or ∫_K κv·v for a vector."""
        own, areas = self.coefficients, self.space.mesh.cells.areas
        if own.shape[1] == 1:
            return areas * dot(own[:, 0], own[:, 0])
        flux_x, flux_y = self.space.kappa.times(own[:, 0], own[:, 1])
        return areas * (dot(flux_x, own[:, 0]) + dot(flux_y, own[:, 1]))

    def times_minus_kappa(self) -> "PiecewisePolynomial":
        """The flux of this gradient."""
        flux = self.space.kappa.times(self.coefficients[:, 0], self.coefficients[:, 1])
        return PiecewisePolynomial(self.space, self.shift, -self.space.backend.xp.stack(flux, axis=1))

    def in_cells(self, cells: Array, x: Array, y: Array) -> Array:
        """The values at points whose cells are known, `(components, points)`."""
        space, backend, xp = self.space, self.space.backend, self.space.backend.xp
        result = xp.empty((self.coefficients.shape[1], len(cells)))
        order = xp.argsort(cells, stable=False)
        counts = backend.sum_by(cells, xp.ones(len(cells)), space.n_cells).astype(np.int64)
        starts = backend.starts(counts)

        def evaluate(_: int, chunk: Chunk) -> None:
            degree, coefficients = self.on(chunk)
            places, owners = backend.ranges(starts[chunk.cells], counts[chunk.cells])
            basis = chunk.shapes.basis(max(degree, 1))
            for part in backend.chunks(len(owners), 8 * dimension(degree) ** 2 + 200):
                points, own = order[places[part]], owners[part]
                local_x = (x[points, None] - chunk.origin[0][own]) / chunk.size[own]
                local_y = (y[points, None] - chunk.origin[1][own]) / chunk.size[own]
                values = basis.take(chunk.shape_of[own]).values(local_x, local_y, degree)
                result[:, points] = dot(coefficients[own], values[:, None, :, 0]).T

        space.run(space.parts(only=counts > 0), evaluate)
        return result

    def sample(self, parts: Subdivision) -> np.ndarray:
        """The values at the points of `parts`, on the host, `(components, points)`."""
        return to_numpy(self.in_cells(*map(self.space.backend.asarray, (parts.point_cells, parts.x, parts.y))))

    def __call__(self, x: Any, y: Any) -> list[Array]:
        """Each component in the shape of the points and on their device; NaN outside the mesh."""
        home = backend_of(x) if backend_of(x) is not HOST else backend_of(y)
        try:
            x, y = np.broadcast_arrays(to_numpy(x).astype(float), to_numpy(y).astype(float))
        except (TypeError, ValueError):
            raise GpuvemError("x and y must be numbers, or arrays of numbers that broadcast together") from None
        backend = self.space.backend
        with backend.running("evaluating at points"):
            cells = self.space.mesh.locator.cells_at(x.ravel(), y.ravel())
            inside = cells >= 0
            values = np.full((self.coefficients.shape[1], len(cells)), np.nan)
            given = (backend.asarray(array.ravel()[inside]) for array in (cells, x, y))
            values[:, inside] = to_numpy(self.in_cells(*given))
        return [home.asarray(component.reshape(x.shape))[()] for component in values]
