"""Mesh generators."""

from gpuvem.mesh.generators import lshape, slit, square

__all__ = ["lshape", "slit", "square"]
