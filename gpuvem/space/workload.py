"""How much work a whole run has, which decides whether kernels are worth compiling."""

from typing import NamedTuple


class Workload(NamedTuple):
    """The cells on all the meshes of a run, for each cell of the present one."""

    simple: float = 1.0  # for each triangle or quadrilateral
    polygons: float = 1.0  # for each cell with more sides

    @classmethod
    def of_refinement(cls, level: int, n_levels: int) -> "Workload":
        """Polygons become quadrilaterals. Those that outlive a refinement have hanging nodes, and at least double."""
        ahead = min(n_levels - level, 30)
        return cls(sum(4.0**k for k in range(1 - level, ahead + 1)), 1.0 if level == 1 else 2.0 ** (ahead + 1))

    @classmethod
    def of_sequence(cls, n_cells: int, n_in_all: int) -> "Workload":
        return cls(n_in_all / n_cells, n_in_all / n_cells)

    def cells_like(self, count: int, n_sides: int = 4) -> float:
        """In the whole run, if the present mesh has `count` cells with so many sides."""
        return count * (self.simple if n_sides <= 4 else self.polygons)


ONE_MESH = Workload()
