"""The diffusion, (κ∇Π∇u, ∇Π∇v) + κ S((I - Π∇)u, (I - Π∇)v). κ itself comes with the cell values."""

from gpuvem.backend import Array
from gpuvem.element.cell_values import CellValues
from gpuvem.element.stabilization import Stabilization
from gpuvem.equation.terms import CellMatrices
from gpuvem.space.loop import Chunk
from gpuvem.space.stabilizer import Stabilizer


def diffusion(stabilizer: Stabilizer, chunk: Chunk) -> CellMatrices:
    return CellMatrices(_stiffness, (stabilizer.on(chunk),), ignores_constants=True, by_shape=True)


def _stiffness(cells: CellValues, stabilization: Stabilization) -> Array:
    return stabilization.stiffness(cells.shapes)
