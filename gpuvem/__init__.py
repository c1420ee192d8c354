from gpuvem import meshes
from gpuvem._errors import GpuvemError, GpuvemWarning
from gpuvem.mesh.mesh import Mesh
from gpuvem.backend import to_numpy
from gpuvem.discretization.problem import Problem, Exact
from gpuvem.discretization.primal import solve
from gpuvem.discretization.mixed import solve_mixed
from gpuvem.estimators.estimate import estimate
from gpuvem import gallery
