"""
A certified capacity
====================

The capacity between two concentric squares, with digits that are certain.
"""

import numpy as np

import gpuvem as gv

square = gv.meshes.square(4).with_boundary("outer", lambda x, y: x < 2)
gap = square.without(np.abs(square.centroids - 0.5).max(axis=1) < 0.25, "inner")
problem = gv.Problem(dirichlet={"inner": 1.0, "outer": 0.0})

history = gv.adapt(gap, problem, goal=gv.goals.Flux("outer"), tol=1e-4)
print(history)
print("The capacity is", history.interval)
gv.plot.convergence(history).figure.savefig("capacity.png", dpi=110)
