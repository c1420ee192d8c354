"""
A layered medium
================

Flow past an anisotropic barrier: regions, a tensor κ, conservative fluxes, and a ParaView file.
"""

import gpuvem as gv

mesh = gv.meshes.square(20)
mesh = mesh.with_region("barrier", lambda x, y: (abs(x - 0.5) < 0.1) & (y < 0.7))
mesh = mesh.with_region("sand", lambda x, y: (abs(x - 0.5) > 0.1) | (y > 0.7))
problem = gv.Problem(
    kappa={"sand": 1.0, "barrier": [[0.01, 0.005], [0.005, 0.1]]}, dirichlet={"left": 1.0, "right": 0.0}, neumann=0.0
)

q = gv.solve_mixed(mesh, problem, degree=2)
print(f"in: {-q.boundary_flux('left'):.12f}, out: {q.boundary_flux('right'):.12f}")
gv.write_vtu(q, "layered_medium.vtu", subdivisions=2)
gv.plot.solution(q).figure.savefig("layered_medium.png")
