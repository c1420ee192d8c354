"""Making a conforming flux balance the source exactly, whatever solved for it and however well."""

from dataclasses import replace

import numpy as np

from gpuvem.backend import Array
from gpuvem.backend.dense import dot
from gpuvem.element.boundary import gauss_nodes
from gpuvem.element.cell_values import CellValues
from gpuvem.linalg.routing import route
from gpuvem.mesh.data import MeshData
from gpuvem.methods.discretization import Discretization
from gpuvem.space.flux import EdgeValues, Flux
from gpuvem.space.loop import Chunk


def with_neumann_trace(discretization: Discretization, flux: Flux) -> Flux:
    nodes, present = discretization.space.flux_nodes.of_boundary()
    on_neumann = present & ~discretization.boundary.is_dirichlet[:, None]
    flux = replace(flux, normal=flux.normal.copy())
    flux.normal[nodes[on_neumann]] = -discretization.conditions.neumann[on_neumann]
    return flux


def balanced(discretization: Discretization, flux: Flux) -> tuple[Flux, float]:
    """The flux with the Neumann data as its trace, and with the load's integral as the outflow of each cell.

    What each cell lacks is carried to the Dirichlet boundary. The number is roughly the energy of that correction.
    """
    space = discretization.space
    xp = space.backend.xp
    boundary = discretization.boundary
    flux = with_neumann_trace(discretization, flux)
    surplus = discretization.load.integrals()

    def subtract_outflow(chunk: Chunk) -> None:
        surplus[chunk.rows] -= chunk.compute(_outflows, flux.on(chunk))

    discretization.loop.run(subtract_outflow)

    is_open = xp.ones(len(space.mesh.edges), dtype=bool)
    is_open[boundary.edges] = boundary.is_dirichlet
    edges = xp.flatnonzero(is_open)
    inside, beyond = (cells[edges] for cells in space.mesh.edge_cells)
    lengths = space.mesh.edge_lengths()
    # Spreading a flow from an edge over a cell costs about its square times |K| / (κ |e|²).
    resistances = xp.concat([space.mesh.cells.areas / discretization.kappa.smallest, xp.zeros(1)])
    beyond = xp.where(beyond < 0, np.int32(space.n_cells), beyond)
    conductances = lengths[edges] ** 2 / (resistances[inside] + resistances[beyond])
    flows = route(inside, beyond, conductances * _jitter(space.mesh, edges), surplus)

    correction = xp.zeros(len(lengths))
    correction[edges] = flows / lengths[edges]
    flux.normal[...] += xp.repeat(correction, space.flux_nodes.per_edge or space.edge_degrees + 1)
    return flux, float((flows**2 / conductances).sum())


def _jitter(mesh: MeshData, edges: Array) -> Array:
    """Factors between 1 and 2 that go by the edges' places alone. Equal conductances would form long chains."""
    points = mesh.cells.points
    ends = mesh.edges.ends[edges]
    x, y = ((points[ends[:, 0], k] + points[ends[:, 1], k] - 2 * points[:, k].min()) / mesh.cells.width for k in (0, 1))
    return 1.5 + mesh.cells.backend.xp.sin(12_989.8 * x * (1 + y) + 7_823.3 * y) / 2


def _outflows(cells: CellValues, normal: EdgeValues) -> Array:
    return dot(normal.outward(cells), cells.spread(cells.shapes.once(gauss_nodes).weights))
