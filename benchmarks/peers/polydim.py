"""PolyDiM, by its fastest route: C++ local spaces, driven cell by cell from Python.

`assemble` leaves its mesh and geometry set-up out of the time. It condenses nothing.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from pypolydim import gedim, polydim

import gpuvem as gv
from benchmarks import inputs
from benchmarks.harness import Result, timed
from benchmarks.inputs import SINE
from benchmarks.peers.pyamg import solve_assembled

TOLERANCES = 1e-12, 1e-14


class Method:
    def __init__(self, mesh: gv.Mesh, degree: int, mixed: bool) -> None:
        self.mesh, self.degree, self.mixed = mesh, degree, mixed
        self.cells = self.mesh.cells
        tools, settings = polydim.pde_tools, gedim.GeometryUtilitiesConfig()
        settings.tolerance1_d, settings.tolerance2_d = TOLERANCES
        self._storage, utilities = gedim.MeshMatrices(), gedim.MeshUtilities()
        mesh, points = (gedim.MeshMatricesDAO(self._storage), np.pad(self.mesh.points, ((0, 0), (0, 1))).T.copy())
        topology = utilities.compute_mesh2_d_cell1_ds(points, self.cells)
        self.ends, self.edges = np.array(topology.cell1_ds), [np.array(cell[1]) for cell in topology.cell2_ds]
        utilities.fill_mesh2_d(points, self.ends, topology.cell2_ds, mesh)
        utilities.compute_cell1_d_cell2_d_neighbours(mesh)

        primal = tools.local_space_pcc_2_d
        wanted = primal.mesh_geometric_data_configiguration(
            primal.create_reference_element(primal.MethodTypes.vem_pcc, degree)
        )
        self._geometry = tools.mesh.pde_mesh_utilities.compute_mesh_2_d_geometry_data(
            gedim.GeometryUtilities(settings), mesh, wanted
        )
        self.api = api = tools.local_space_mcc_2_d if mixed else primal
        self.element = api.create_reference_element(
            api.MethodTypes.vem_mcc if mixed else api.MethodTypes.vem_pcc, degree
        )
        self.vectors = api.velocity_basis_functions_values if mixed else api.basis_functions_derivative_values

    def space(self, cell: int) -> tuple:
        space = self.api.create_local_space(*TOLERANCES, self._geometry, cell, self.element)
        rule = self.api.internal_quadrature(self.element, space)
        return space, rule.points[:2], rule.weights

    def local(self, cell: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        api, element, (space, points, weights) = self.api, self.element, self.space(cell)
        along_x, along_y = self.vectors(element, space)[:2]
        matrix = (
            api.stabilization_matrix(element, space) + along_x.T * weights @ along_x + along_y.T * weights @ along_y
        )
        tests = (api.pressure_basis_functions_values if self.mixed else api.basis_functions_values)(
            element, space
        ).T * weights
        divergence = tests @ api.velocity_basis_functions_divergence_values(element, space) if self.mixed else None
        return matrix, tests @ SINE.source(*points), divergence

    def free(self, size: int) -> np.ndarray:
        free = np.ones(size, dtype=bool)
        if not self.mixed:
            walls = np.flatnonzero(np.bincount(np.concatenate(self.edges)) == 1)
            free[self.ends[:, walls]] = False
            free[self.mesh.n_vertices + np.add.outer((self.degree - 1) * walls, np.arange(self.degree - 1))] = False
        return free

    def assemble(self) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        matrices, loads, divergences = zip(*map(self.local, range(len(self.cells))))
        on_edge, first = (self.degree + 1, 0) if self.mixed else (self.degree - 1, self.mesh.n_vertices)
        inner = len(matrices[0]) - len(self.cells[0]) * (self.degree + self.mixed)
        start, along, own = first + on_edge * self.ends.shape[1], np.arange(on_edge), np.arange(inner)
        self.dofs = [
            np.concatenate(
                [
                    vertices[:0] if self.mixed else vertices,
                    np.add.outer(first + on_edge * edges, along).ravel(),
                    start + inner * k + own,
                ]
            )
            for k, (vertices, edges) in enumerate(zip(self.cells, self.edges))
        ]
        matrix = _summed(matrices, self.dofs, self.dofs)
        if not self.mixed:
            return matrix, np.bincount(np.concatenate(self.dofs), np.concatenate(loads))
        load = np.concatenate(loads)
        constraint = _summed(divergences, np.arange(len(load)).reshape(len(loads), -1), self.dofs)
        saddle = scipy.sparse.block_array([[matrix, constraint.T], [constraint, None]], format="csr")
        return saddle, np.r_[np.zeros(matrix.shape[0]), -load]


def _summed(blocks: tuple, rows: list | np.ndarray, columns: list) -> scipy.sparse.csr_array:
    widths, heights = (np.fromiter(map(len, lists), int) for lists in (columns, rows))
    row = np.repeat(np.concatenate(rows), np.repeat(widths, heights))
    column = np.concatenate([own[None].repeat(height, axis=0).ravel() for own, height in zip(columns, heights)])
    return scipy.sparse.csr_array((np.concatenate([block.ravel() for block in blocks]), (row, column)))


def assemble(n: int, degree: int, mixed: bool) -> Result:
    return timed(Method(inputs.voronoi(n), degree, mixed).assemble)[1]


def solve(n: int, degree: int, solver: str) -> Result:
    """From the mesh to the primal solution. PolyDiM has no solver of its own in Python, so it gets the usual ones."""
    mesh = inputs.polygons("voronoi", n)

    def work() -> None:
        method = Method(mesh, degree, False)
        matrix, rhs = method.assemble()
        free = method.free(len(rhs))
        solve_assembled(matrix[free][:, free], rhs[free], solver)

    return timed(work)[1] | {"method": solver}


def voronoi_error(n: int, degree: int, mixed: bool) -> Result:
    method = Method(inputs.voronoi(n), degree, mixed)
    matrix, rhs = method.assemble()
    free = method.free(len(rhs))
    values, squared = np.zeros(len(rhs)), 0.0
    values[free] = scipy.sparse.linalg.spsolve(matrix[free][:, free].tocsc(), rhs[free])
    for cell, dofs in enumerate(method.dofs):
        space, points, weights = method.space(cell)
        for basis, exact in zip(method.vectors(method.element, space), SINE.exact.grad_u(*points)):
            squared += weights @ (basis @ values[dofs] - exact) ** 2
    return {"error": squared**0.5}
