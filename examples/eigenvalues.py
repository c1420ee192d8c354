"""
An eigenvalue
=============

The first Laplace eigenvalue of the L-shape, on a mesh graded towards its corner.
"""

import numpy as np
from scipy.sparse.linalg import eigsh

import gpuvem as gv

mesh = gv.meshes.lshape(2)
for _ in range(14):
    mesh = mesh.refined(np.hypot(*mesh.centroids.T) < mesh.diameters)

space = gv.Space(mesh, degree=6, backend="numpy")
free = np.setdiff1d(np.arange(space.n_dofs), space.boundary_dofs())
values, vectors = eigsh(space.stiffness()[free][:, free], 3, space.mass()[free][:, free], sigma=0)
print(f"{space.n_dofs:,} unknowns: {values[0]:.10f}, against the known 9.6397238440")
assert abs(values[0] - 9.6397238440) < 1e-6

mode = np.zeros(space.n_dofs)
mode[free] = vectors[:, 0]
gv.plot.solution(space.function(mode)).figure.savefig("mode.png")
