"""Mesh generators."""

from gpuvem.mesh.generators import lshape, slit, square
from gpuvem.mesh.outlines.polygon import polygon

__all__ = ["lshape", "polygon", "slit", "square"]
