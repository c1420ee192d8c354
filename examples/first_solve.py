"""
A first solve
=============

Solve on Voronoi cells, bound the error, and draw the solution.
"""

import gpuvem as gv

mesh = gv.meshes.square(16, cells="voronoi")
problem = gv.Problem(source=1.0, dirichlet=0.0, neumann={"right": 0.0})

u = gv.solve(mesh, problem, degree=3)
print(u)
print(f"u(1, 0.5) = {u(1, 0.5):.6f}")
print(f"The energy error is at most {gv.estimate(u, 'guaranteed').total:.1e}")

gv.plot.solution(u).figure.savefig("first_solve.png")
