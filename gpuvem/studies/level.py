"""One mesh in a sequence of refinements."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuvem.backend import Array, to_numpy
from gpuvem.backend.ranks import Ranks
from gpuvem.equation.load import Load
from gpuvem.equation.options import Options
from gpuvem.mesh.data import MeshData
from gpuvem.mesh.partition import part_of
from gpuvem.problem.problem import Problem
from gpuvem.space.portable import PortablePolynomial
from gpuvem.space.space import VirtualSpace
from gpuvem.space.workload import ONE_MESH, Workload


class Predecessor(NamedTuple):
    """What a level hands on to the next."""

    source_is_smooth: bool  # if so, it need not be searched again
    primal: PortablePolynomial | None = None
    mixed: PortablePolynomial | None = None


@dataclass(frozen=True)
class Level:
    mesh: MeshData
    degrees: int | Array
    ancestors: Array | None = None  # each cell's cell in the first mesh
    workload: Workload = ONE_MESH
    parents: Array | None = None  # each cell's cell in the level before, or one near it; None if the mesh is the same
    predecessor: Predecessor | None = None

    @classmethod
    def first(cls, space: VirtualSpace, workload: Workload = ONE_MESH) -> "Level":
        return cls(space.mesh, space.max_degree if space.uniform else space.degrees, None, workload)

    def refined(self, marked: Array | None = None, workload: Workload = ONE_MESH) -> "Level":
        mesh = self.mesh.refined(marked)
        parents = mesh.parent_cells
        degrees = self.degrees if isinstance(self.degrees, int) else self.degrees[parents]
        ancestors = parents if self.ancestors is None else self.ancestors[parents]
        if mesh.origin is not None and len(mesh.interpolations) == 1:  # the level before was solved as a whole
            parents = mesh.origin.roots
        return Level(mesh, degrees, ancestors, workload, parents)

    def shared_out(self, joined: MeshData, ranks: Ranks) -> "Level":
        """This rank's part, to be refined. `joined` is the mesh as the solve had it."""
        mesh = part_of(self.mesh, joined, ranks)
        assert mesh.origin is not None
        cells = mesh.origin.roots
        return Level(mesh, self.degrees, cells if self.ancestors is None else self.ancestors[cells], self.workload)

    def followed_by(self, space: VirtualSpace, workload: Workload, predecessor: Predecessor | None) -> "Level":
        """By a mesh that is no refinement of this one. Each of its cells starts from the nearest cell here."""
        level = Level.first(space, workload)
        if predecessor is None or predecessor.primal is None:
            return level
        from scipy.spatial import KDTree

        own, others = (to_numpy(mesh.cells.centroids) for mesh in (self.mesh, space.mesh))
        nearest = KDTree(own, balanced_tree=False).query(others)[1].astype(np.int32)
        # The mesh may cover other ground, so its source is searched anew.
        predecessor = predecessor._replace(source_is_smooth=False)
        return replace(level, parents=space.backend.asarray(nearest), predecessor=predecessor)

    def with_degrees(self, degrees: Array) -> "Level":
        return replace(self, degrees=degrees, parents=None, predecessor=None)

    def after(self, predecessor: Predecessor | None) -> "Level":
        return replace(self, predecessor=predecessor)

    @property
    def n_dofs(self) -> int:
        return VirtualSpace(self.mesh, self.degrees).n_dofs

    def load(self, problem: Problem, options: Options) -> Load:
        space = VirtualSpace(self.mesh, self.degrees, options.basis, self.workload)
        is_smooth = self.predecessor is not None and self.predecessor.source_is_smooth
        return Load.of_problem(space, problem, options, self.ancestors, is_smooth)
