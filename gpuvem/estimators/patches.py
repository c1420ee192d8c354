"""Flux problems on vertex patches, padded and solved as batches.

In the patch of vertex ν, find the flux of least ½ a(σ, σ) + ℓ(σ) with a given divergence in each cell,
and with φ_ν times a given jump on each edge. Edges on the rim carry nothing, unless both ν and the edge
lie on Γ_D. The jump is put on each edge's forward half, so what is left to find is a conforming flux x.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from gpuvem.backend import Array, namespace
from gpuvem.backend.dense import apply, dot, gram, inverse, inverse_factor
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.flux import edge_cells, outward_signs
from gpuvem.discretization.primal import Solution
from gpuvem.discretization.skeleton import Skeleton
from gpuvem.element import tables
from gpuvem.element.primal import edge_hats, vertex_shares
from gpuvem.element.tables import dimension, lookup


@dataclass(frozen=True)
class PatchData:
    """The data of a chunk's cells in local coordinates, for the patch of each of their vertices."""

    divergence: Array  # (cells, vertices, basis of P_{p-1}), before the stabilisation's share is taken off
    force: Array | float = 0.0  # ℓ, (cells, vertices, nodes)


@dataclass(frozen=True)
class _Links:
    """The nodes that carry unknown flux in each cell of each patch, all `(patches, cells, nodes)`."""

    local: Array  # the place among the cell's nodes
    unknown: Array  # the place among the patch's unknowns
    node: Array  # the place on the skeleton
    sign: Array  # 1 or -1 as for `outward_signs`, and 0 for padding
    weight: Array
    n_unknowns: int


class Patches:
    def __init__(self, u: Solution, skeleton: Skeleton, jumps: Array, data: Callable[[Chunk], PatchData]) -> None:
        self._u, self._skeleton, self._jumps, self._data = u, skeleton, jumps, data
        self._space = space = u._space
        xp, cells = space.backend.xp, space.mesh.cells
        self.parts = space.parts(flux=True)
        sizes = [(len(ids), batch.sides, batch.sides * (batch.top + 1)) for batch, ids in self.parts]
        self._dofs = [nodes + dimension(batch.degree - 1) - 1 for (batch, _), (_, _, nodes) in zip(self.parts, sizes)]
        self._first_mass = [0, *accumulate(size[0] * dofs * dofs for size, dofs in zip(sizes, self._dofs))]
        self._first_force = [0, *accumulate(count * sides * nodes for count, sides, nodes in sizes)]
        self._mass, self._forces = xp.empty(self._first_mass[-1]), xp.empty(self._first_force[-1])
        self._outflows = xp.empty(len(cells.vertices))
        # Where each cell's mass matrix and forces start, its nodes, its nodes an edge, and its dofs.
        self._layout = xp.empty((5, len(cells)), dtype=np.int64)
        space.run(self.parts, self._prepare)

        self._owners, self._beside = cells.corner_cells(), edge_cells(space.mesh)
        self._by_vertex = xp.argsort(cells.vertices, stable=True).astype(self._owners.dtype)
        self._starts = xp.searchsorted(cells.vertices[self._by_vertex], space.backend.arange(len(cells.points) + 1))
        self._lengths = space.mesh.edge_lengths()
        conditions = u._setting.conditions
        self._free_edges = xp.zeros(len(space.mesh.edges), dtype=bool)
        self._free_edges[conditions.edges] = conditions.is_dirichlet

    def mass(self, part: int) -> Array:
        """The mixed element's matrix of each cell, for fluxes in the mesh's own units."""
        return self._mass[slice(*self._first_mass[part : part + 2])].reshape(-1, self._dofs[part], self._dofs[part])

    def prescribed(self, chunk: Chunk) -> Array:
        """The part of each patch's outward flux that makes the jumps, `(cells, vertices, nodes)`."""
        jumps = self._jumps[self._skeleton.of_chunk(chunk)] * (outward_signs(chunk) > 0) * chunk.size
        return chunk.spread(chunk.shapes.once(edge_hats, tables.gauss_nodes)) * jumps[:, None, :]

    def divergences(self, chunk: Chunk, data: PatchData) -> Array:
        """The given divergence less c_ν = S̃((I - Π∇)φ_ν, (I - Π∇)u)/|K|, which balances the patch."""
        element = self._space.primal_element(chunk)
        rest = chunk.apply(element.remainder, self._u._local(chunk)[0])
        shares = chunk.apply(element.hats, chunk.apply(element.remainder.mT, rest))
        data.divergence[:, :, 0] -= shares * (chunk.kappa.scale / chunk.spread(chunk.shapes.areas))[:, None]
        return data.divergence

    def _prepare(self, part: int, chunk: Chunk) -> None:
        backend, element, data = self._space.backend, self._space.mixed_element(chunk), self._data(chunk)
        split, scale, size = element.n_nodes, chunk.kappa.scale[:, None, None], chunk.size[:, :, None]
        divergences, prescribed = self.divergences(chunk, data), self.prescribed(chunk)
        mass = chunk.spread(element.mass)
        forces = backend.xp.concat([prescribed, divergences[:, :, 1:]], axis=2) @ mass[:, :, :split] / scale
        self._forces[slice(*self._first_force[part : part + 2])] = (size * (forces + data.force)).ravel()
        backend.xp.multiply(mass, size**2 / scale, out=self.mass(part))
        outflows = chunk.spread(chunk.shapes.areas)[:, None] * divergences[:, :, 0]
        outflows -= dot(prescribed, chunk.spread(element.nodes.weights)[:, None, :])
        real = slice(None) if chunk.real is None else chunk.real
        self._outflows[chunk.corners[real]] = outflows[real]
        rows = backend.xp.arange(len(chunk), dtype=np.int64)
        self._layout[0, chunk.cells] = self._first_mass[part] + rows * self._dofs[part] ** 2
        self._layout[1, chunk.cells] = self._first_force[part] + rows * (chunk.batch.sides * split)
        self._layout[2, chunk.cells], self._layout[3, chunk.cells] = split, chunk.batch.top + 1
        self._layout[4, chunk.cells] = self._dofs[part]

    def solve(self, keep_apart: bool = False) -> Array:
        """The sum of the patches' x at each Gauss node. With `keep_apart`, `own_flux` works afterwards."""
        space, backend, xp = self._space, self._space.backend, self._space.backend.xp
        cells, n_vertices = space.mesh.cells, len(space.mesh.cells.points)
        self._own = xp.zeros(len(self._forces)) if keep_apart else None
        # Patches are grouped by their cells (rounded up to even), most sides (to a multiple of 4) and nodes an edge.
        sides = (backend.max_by(cells.vertices, cells.counts[self._owners], n_vertices) + 3) // 4
        widths = backend.max_by(cells.vertices, self._layout[3][self._owners], n_vertices)
        chunks = []
        for key, vertices in backend.groups((((xp.diff(self._starts) + 1) // 2 * 128) + sides) * 32 + widths):
            shape = 2 * (key // (32 * 128)), 4 * (key // 32 % 128), key % 32
            bytes_each = 8 * shape[0] * (shape[1] * (12 + shape[0]) + 8 * (shape[0] + 4) * shape[2] ** 2)
            chunks += [(vertices[part], *shape) for part in backend.chunks(len(vertices), bytes_each)]
        result = xp.zeros(self._skeleton.size)
        for nodes, values in backend.map(lambda chunk: self._solve_chunk(*chunk), chunks):
            xp.add.at(result, nodes, values)
        return result

    def own_flux(self, part: int, chunk: Chunk) -> Array:
        """Each patch's outward flux in local coordinates, `(cells, vertices, nodes)`."""
        assert self._own is not None
        own = self._own[slice(*self._first_force[part : part + 2])].reshape(len(chunk), chunk.batch.sides, -1)
        return own * chunk.size[:, :, None] + self.prescribed(chunk)

    def _solve_chunk(self, vertices: Array, n_cells: int, n_sides: int, width: int) -> tuple[Array, Array]:
        backend, xp, count = self._space.backend, self._space.backend.xp, len(vertices)
        places = self._starts[vertices][:, None] + backend.arange(n_cells)
        present = places < self._starts[vertices + 1][:, None]
        corners = self._by_vertex[xp.where(present, places, places[:, :1])]
        cells, open_patch = self._owners[corners], self._u._setting.conditions.dirichlet_vertices[vertices]
        links = self._links(cells, present, open_patch, n_sides, width)
        size, sign = links.n_unknowns, links.sign

        first_mass, first_force, stride, dofs = (self._layout[k][cells][:, :, None] for k in (0, 1, 2, 4))
        rows = xp.arange(count, dtype=np.int64)[:, None, None] * size + links.unknown
        entries = self._mass[(first_mass + links.local * dofs)[..., None] + links.local[:, :, None, :]]
        entries *= sign[..., None] * sign[:, :, None, :]
        mass = backend.sum_by(rows[..., None] * size + links.unknown[:, :, None, :], entries, count * size * size)
        diagonal = mass.reshape(count, -1)[:, :: size + 1]
        diagonal += diagonal == 0
        own = first_force + (corners - self._space.mesh.cells.offsets[cells])[:, :, None] * stride + links.local
        # Column 0 is ℓ, and column 1 + k the outflow of cell k.
        columns = rows * (n_cells + 1)
        columns = xp.concat([columns, columns + 1 + backend.arange(n_cells)[:, None]], axis=2)
        values = xp.concat([sign * self._forces[own], sign * links.weight], axis=2)
        vectors = backend.sum_by(columns, values, count * size * (n_cells + 1)).reshape(count, size, -1)

        flux = _minimise(mass.reshape(count, size, size), vectors, self._outflows[corners] * present, open_patch)
        flux = flux.ravel()[rows]
        if self._own is not None:
            self._own[own[sign != 0]] = (sign * flux)[sign != 0]
        return links.node[sign > 0], flux[sign > 0]

    def _links(self, cells: Array, present: Array, open_patch: Array, n_sides: int, width: int) -> _Links:
        space, backend, xp, count = self._space, self._space.backend, self._space.backend.xp, len(cells)
        mesh, first = space.mesh, space.mesh.cells.offsets[cells][:, :, None]
        halves = first + backend.arange(n_sides)
        real = (halves < mesh.cells.offsets[cells + 1][:, :, None]) & present[:, :, None]
        edges = mesh.edges.of_corner[xp.where(real, halves, first)]
        other = self._beside[0][edges] + self._beside[1][edges] - cells[:, :, None]
        active = self._free_edges[edges] & open_patch[:, None, None]
        for k in range(cells.shape[1]):
            active |= other == cells[:, k, None, None]
        active &= real

        slots = xp.argsort(~active, axis=2, stable=True)[:, :, : max(1, int(active.sum(axis=2).max()))]
        active, edges = (xp.take_along_axis(values, slots, axis=2) for values in (active, edges))
        forward = self._beside[0][edges] == cells[:, :, None]
        leads, flat = (active & forward).reshape(count, -1), edges.reshape(count, -1)
        numbers = xp.cumsum(leads, axis=1) - 1
        leader = xp.argmax(flat[:, :, None] == xp.where(leads, flat, -1)[:, None, :], axis=2)
        unknown = xp.take_along_axis(numbers, leader, axis=1).reshape(*edges.shape, 1)

        along, degrees = backend.arange(width), space.edge_degrees[edges]
        valid = (along <= degrees[..., None]) & active[..., None]
        local = (slots * self._layout[3][cells][:, :, None])[..., None]
        local = local + xp.where(forward[..., None], along, degrees[..., None] - along)
        weight = lookup(tables.gauss_weights, width - 1, degrees) * self._lengths[edges][..., None]
        node = self._skeleton.edge_starts(edges)[..., None] + along
        arrays = (
            local * valid,
            (unknown * width + along) * valid,
            node,
            (2.0 * forward[..., None] - 1) * valid,
            weight,
        )
        local, unknown, node, sign, weight = (array.reshape(*cells.shape, -1) for array in arrays)
        return _Links(local, unknown, node, sign, weight, max(1, int(numbers[:, -1].max()) + 1) * width)


def _minimise(mass: Array, vectors: Array, outflows: Array, open_patch: Array) -> Array:
    """The x of least ½ xᵀM x + ℓᵀx with C x = `outflows`, where `vectors` is [ℓ, Cᵀ]."""
    xp = namespace(mass)
    factor = inverse_factor(mass)
    vectors = factor @ vectors
    products = gram(vectors)
    schur = products[:, 1:, 1:].copy()
    diagonal = schur.reshape(len(schur), -1)[:, :: schur.shape[1] + 1]
    # The outflows of a closed patch sum to zero, so one constraint is spare: it gets a spring.
    spare = (xp.arange(schur.shape[1]) == xp.argmax(diagonal, axis=1)[:, None]) & ~open_patch[:, None]
    diagonal += diagonal * spare + (diagonal == 0)
    multipliers = apply(inverse(schur), outflows + products[:, 1:, 0])
    return apply(factor.mT, apply(vectors[:, :, 1:], multipliers) - vectors[:, :, 0])


def shared_equally(chunk: Chunk, coefficients: Array) -> Array:
    """1/N of each cell's `coefficients` for each vertex."""
    return chunk.spread(vertex_shares(chunk.shapes))[:, :, None] * coefficients[:, None, :]
