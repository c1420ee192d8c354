"""A space with its boundary conditions, ready to solve on."""

import copy
from typing import Any

from gpuvem._errors import check_type
from gpuvem.backend import Array, get_backend
from gpuvem.discretization.batches import Chunk
from gpuvem.discretization.conditions import Conditions
from gpuvem.discretization.floating import Floating
from gpuvem.discretization.problem import Problem
from gpuvem.discretization.space import Options, Space, checked_degrees
from gpuvem.mesh.mesh import Mesh


class Setting:
    def __init__(self, space: Space) -> None:
        self.space = space
        self.conditions = Conditions(space)
        self.floating = Floating(self.conditions)
        self._source_shift = self.floating.source_shift if self.floating.any else None

    @classmethod
    def checked(cls, mesh: Mesh, problem: Problem, degree: Any, options: Options, backend: str) -> "Setting":
        check_type("mesh", mesh, Mesh)
        check_type("problem", problem, Problem)
        degrees, device = checked_degrees(degree, mesh.n_cells), get_backend(backend)
        with device.running("setting up the problem"):
            return cls(Space(mesh._data.on(device), problem, degrees, options))

    def with_zero_dirichlet(self) -> "Setting":
        other = copy.copy(self)
        other.conditions = copy.copy(self.conditions)
        vars(other.conditions).update(dirichlet=0 * self.conditions.dirichlet, level=0.0)
        return other

    def load(self, chunk: Chunk, basis_degree: int) -> Array:
        """The coefficients of Π⁰_{p-1} f, balanced on floating pieces."""
        load = self.space.project_source(chunk, basis_degree)
        if self._source_shift is not None:
            load[:, 0] -= self._source_shift[chunk.cells]
        return load
