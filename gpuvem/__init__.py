from gpuvem import meshes
from gpuvem._errors import GpuvemError, GpuvemWarning
from gpuvem.mesh.mesh import Mesh
