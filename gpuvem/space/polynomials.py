"""Piecewise polynomials in the cells' orthonormal bases: what can be computed of a virtual function."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuvem._errors import GpuvemError
from gpuvem.backend import HOST, Array, backend_of, namespace, to_numpy
from gpuvem.backend.dense import dot
from gpuvem.element.kappa import Kappa
from gpuvem.element.tables import dimension
from gpuvem.mesh.sampling import Subdivision
from gpuvem.space.batches import CellGroup
from gpuvem.space.loop import CellLoop, Chunk


@dataclass(frozen=True, eq=False)
class PiecewisePolynomial:
    """A scalar or a vector of degree p + `shift` in each cell of degree p, in physical units.

    The basis is unique and graded, so coefficients of different degrees and from different passes fit together.
    """

    loop: CellLoop
    shift: int
    coefficients: Array  # (cells, components, basis), padded with zeros

    @classmethod
    def zero(cls, loop: CellLoop, shift: int, components: int = 1) -> "PiecewisePolynomial":
        space = loop.space
        return cls(loop, shift, space.backend.by_cell(space.n_cells, components, dimension(space.max_degree + shift)))

    def copy(self) -> "PiecewisePolynomial":
        result = self.zero(self.loop, self.shift, self.coefficients.shape[1])
        result.coefficients[...] = self.coefficients
        return result

    def on(self, group: CellGroup) -> Array:
        """The coefficients in these cells, `(cells, components, basis)`. They may be a view: do not write to them."""
        return self.coefficients[group.rows, :, : dimension(group.layout.degree + self.shift)]

    def scalar_on(self, group: CellGroup) -> Array:
        return self.on(group)[:, 0]

    def put(self, group: CellGroup, coefficients: Array) -> None:
        """`coefficients`: `(cells, components · basis)`."""
        coefficients = coefficients.reshape(len(group), self.coefficients.shape[1], -1)
        self.coefficients[group.rows, :, : coefficients.shape[2]] = coefficients

    @property
    def means(self) -> Array:
        """Of a scalar over each cell, as a view that may be written to."""
        return self.coefficients[:, 0, 0]

    def integrals(self) -> Array:
        """Of a scalar over each cell."""
        return self.means * self.loop.space.mesh.cells.areas

    def squared_norms(self) -> Array:
        """∫_K v², or ∫_K κv·v for a vector."""
        components = tuple(self.coefficients[:, k] for k in range(self.coefficients.shape[1]))
        return self.loop.space.mesh.cells.areas * summed_squares(self.loop.kappa, components)

    def times_minus_kappa(self) -> "PiecewisePolynomial":
        """The flux of this gradient."""
        flux = self.loop.kappa.times(self.coefficients[:, 0], self.coefficients[:, 1])
        return replace(self, coefficients=-self.loop.backend.xp.stack(flux, axis=1))

    def in_cells(self, cells: Array, x: Array, y: Array) -> Array:
        """The values at points whose cells are known, `(components, points)`."""
        backend = self.loop.backend
        xp = backend.xp
        result = xp.empty((self.coefficients.shape[1], len(cells)))
        by_cell = xp.argsort(cells, stable=False)
        counts = backend.sum_by(cells, xp.ones(len(cells)), self.loop.space.n_cells).astype(np.int64)
        starts = backend.starts(counts)

        def evaluate(chunk: Chunk) -> None:
            degree = chunk.degree + self.shift
            coefficients = self.on(chunk)
            places, owners = backend.ranges(starts[chunk.cells], counts[chunk.cells])
            for span in backend.chunks(len(owners), 8 * dimension(degree) ** 2 + 200):
                points, own = by_cell[places[span]], owners[span]
                local = chunk.values.to_shape(own, x[points, None], y[points, None])
                basis = chunk.values.basis_at(own, *local, degree)
                result[:, points] = dot(coefficients[own], basis[:, None, :, 0]).T

        self.loop.run(evaluate, self.loop.parts(only=counts > 0, may_compile=False))
        return result

    def sample(self, parts: Subdivision) -> np.ndarray:
        """The values at the points of `parts`, on the host, `(components, points)`."""
        return to_numpy(self.in_cells(*map(self.loop.backend.asarray, (parts.point_cells, parts.x, parts.y))))

    def __call__(self, x: Any, y: Any) -> list[Array]:
        """Each component in the shape of the points and on their device; NaN outside the mesh."""
        home = backend_of(x) if backend_of(x) is not HOST else backend_of(y)
        try:
            x, y = np.broadcast_arrays(to_numpy(x).astype(float), to_numpy(y).astype(float))
        except (TypeError, ValueError):
            raise GpuvemError("x and y must be numbers, or arrays of numbers that broadcast together") from None
        backend = self.loop.backend
        with backend.running("evaluating at points"):
            cells = self.loop.space.mesh.locator.cells_at(x.ravel(), y.ravel())
            inside = cells >= 0
            values = np.full((self.coefficients.shape[1], len(cells)), np.nan)
            given = (backend.asarray(array.ravel()[inside]) for array in (cells, x, y))
            values[:, inside] = to_numpy(self.in_cells(*given))
        return [home.asarray(component.reshape(x.shape))[()] for component in values]


def squares(kappa: Kappa, components: tuple[Array, ...]) -> Array:
    """v² for a scalar, and κv·v for a vector. The first axis is the cell."""
    if len(components) == 1:
        return components[0] ** 2
    flux_x, flux_y = kappa.times(*components)
    return flux_x * components[0] + flux_y * components[1]


def summed_squares(kappa: Kappa, components: tuple[Array, ...]) -> Array:
    """Over the last axis. For coefficients in the orthonormal basis that is the mean of the square over the cell."""
    return namespace(components[0]).sum(squares(kappa, components), axis=-1)
