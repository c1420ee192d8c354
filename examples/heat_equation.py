"""
The heat equation
=================

The heat equation by Crank and Nicolson's method. The initial sine decays like exp(-2π²t).
"""

import numpy as np
from scipy.sparse.linalg import factorized

import gpuvem as gv

space = gv.Space(gv.meshes.square(12, "voronoi"), degree=3, backend="numpy")
free = np.setdiff1d(np.arange(space.n_dofs), space.boundary_dofs())
stiffness, mass = space.stiffness()[free][:, free], space.mass()[free][:, free]

step, n_steps = 5e-4, 100
solve = factorized((mass + step / 2 * stiffness).tocsc())
u = space.interpolate(lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y))
for _ in range(n_steps):
    u[free] = solve((mass - step / 2 * stiffness) @ u[free])

centre, exact = space.function(u)(0.5, 0.5), np.exp(-2 * np.pi**2 * step * n_steps)
print(f"u(0.5, 0.5) = {centre:.6f}, against {exact:.6f}")
assert abs(centre - exact) < 1e-4
gv.plot.solution(space.function(u)).figure.savefig("heat.png")
