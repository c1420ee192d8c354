"""A conforming flux of the mixed space, however it was found."""

from dataclasses import dataclass

from gpuvem._lazy import lazy
from gpuvem._timing import phase
from gpuvem.backend import Array
from gpuvem.backend.dense import dot
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.polynomials import PiecewisePolynomial
from gpuvem.discretization.skeleton import Skeleton
from gpuvem.mesh.data import MeshData


@dataclass(frozen=True, eq=False)
class Flux:
    skeleton: Skeleton
    normal: Array  # at each Gauss node, out of the cell whose half-edge runs as the edge does
    divergence: PiecewisePolynomial

    def put(self, chunk: Chunk, outward: Array) -> None:
        """Store the outward flux at each cell's nodes, in local coordinates, from its forward half-edges."""
        chosen = outward_signs(chunk) > 0
        self.normal[self.skeleton.of_chunk(chunk)[chosen]] = (outward / chunk.size)[chosen]

    def outward(self, chunk: Chunk) -> Array:
        """At each cell's nodes, in local coordinates."""
        return self.normal[self.skeleton.of_chunk(chunk)] * outward_signs(chunk) * chunk.size

    def local(self, chunk: Chunk) -> Array:
        """The mixed element's degrees of freedom."""
        divergence = self.divergence.on(chunk)[1][:, 0, 1:] * chunk.size**2
        return self.skeleton.space.backend.xp.concat([self.outward(chunk), divergence], axis=1)

    @lazy
    def projection(self) -> tuple[PiecewisePolynomial, Array]:
        """-κ⁻¹Π⁰σ, which approximates ∇u; and S((I - Π⁰)σ, (I - Π⁰)σ) of each cell."""
        space = self.skeleton.space
        gradient, stabilization = PiecewisePolynomial.zero(space, 0, 2), space.backend.xp.empty(space.n_cells)

        def project(_: int, chunk: Chunk) -> None:
            element, dofs = space.mixed_element(chunk), self.local(chunk)
            rest, scale = chunk.apply(element.remainder, dofs), chunk.kappa.scale
            stabilization[chunk.cells] = dot(rest, rest) / scale
            coefficients = chunk.apply(element.calculus.gradient[:, 1:].mT, chunk.apply(element.projector, dofs))
            gradient.put(chunk, coefficients / (-scale[:, None] * chunk.size))

        with space.backend.running("projecting the flux"), phase("projection"):
            space.run(space.parts(flux=True), project)
        return gradient, stabilization


def edge_cells(mesh: MeshData) -> Array:
    """`(2, edges)`: the cell of each edge's forward half, and of its backward half or -1."""
    cells, edges = mesh.cells, mesh.edges
    owners = cells.corner_cells()
    beside = cells.backend.xp.full((2, len(edges)), -1, dtype=owners.dtype)
    beside[(edges.ends[:, 0][edges.of_corner] != cells.vertices).astype(owners.dtype), edges.of_corner] = owners
    return beside


def outward_signs(chunk: Chunk) -> Array:
    """At each Gauss node, 1 if the edge's normal points out of the cell, -1 if in, 0 for padding."""
    backend, width = chunk.space.backend, chunk.batch.top + 1
    signs = backend.xp.repeat(2.0 * chunk.forward - 1, width, axis=1)
    if chunk.real is None:
        return signs
    degrees = chunk.edge_degrees[:, :, None]
    return signs * ((backend.arange(width) <= degrees) & (degrees > 0)).reshape(len(chunk), -1)
