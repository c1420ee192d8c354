"""One mesh in a sequence of refinements."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuvem.backend import Array
from gpuvem.mesh.data import MeshData
from gpuvem.methods.discretization import Discretization
from gpuvem.methods.options import Options
from gpuvem.problem.problem import Problem
from gpuvem.space.portable import PortablePolynomial
from gpuvem.space.space import VirtualSpace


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
    refinements_ahead: int = 0
    parents: Array | None = None  # each cell's cell in the level before; None if the mesh is the same
    predecessor: Predecessor | None = None

    @classmethod
    def first(cls, space: VirtualSpace, refinements_ahead: int = 0) -> "Level":
        return cls(space.mesh, space.max_degree if space.uniform else space.degrees, None, refinements_ahead)

    def refined(self, marked: Array | None = None) -> "Level":
        mesh = self.mesh.refined(marked)
        parents = mesh.parent_cells
        degrees = self.degrees if isinstance(self.degrees, int) else self.degrees[parents]
        ancestors = parents if self.ancestors is None else self.ancestors[parents]
        return Level(mesh, degrees, ancestors, max(0, self.refinements_ahead - 1), parents)

    def with_degrees(self, degrees: Array) -> "Level":
        return replace(self, degrees=degrees, parents=None, predecessor=None)

    def after(self, predecessor: Predecessor | None) -> "Level":
        return replace(self, predecessor=predecessor)

    @property
    def n_dofs(self) -> int:
        return VirtualSpace(self.mesh, self.degrees).n_dofs

    def discretized(self, problem: Problem, options: Options) -> Discretization:
        space = VirtualSpace(self.mesh, self.degrees, options.basis, self.refinements_ahead)
        is_smooth = self.predecessor is not None and self.predecessor.source_is_smooth
        return Discretization(space, problem, options, self.ancestors, is_smooth)
