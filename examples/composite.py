"""
A periodic composite
====================

The effective conductivity of a periodic composite, with square inclusions and with round fibres.
"""

import matplotlib.pyplot as plt
import numpy as np
import shapely

import gpuvem as gv

drive = {("left", "right"): 1.0, ("bottom", "top"): 0.0}
squares = gv.Problem(
    kappa=lambda x, y: np.where(np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.25, 10.0, 1.0), periodic=drive
)
history = gv.adapt(gv.meshes.square(4), squares, goal=gv.goals.Energy(), tol=1e-4)
print("Square inclusions:", history.interval, "and by Obnosov's formula", np.sqrt(31 / 13))

cell = shapely.box(0, 0, 1, 1)
centres = [(0.25, 0.3), (0.7, 0.72), (0.68, 0.2), (0.2, 0.78)]
fibres = shapely.union_all([shapely.Point(centre).buffer(0.16, 6) for centre in centres])
sides = {"left": [(0, 0), (0, 1)], "right": [(1, 0), (1, 1)], "bottom": [(0, 0), (1, 0)], "top": [(0, 1), (1, 1)]}
mesh = gv.meshes.polygon(cell, 400, regions={"fibres": fibres, "matrix": cell - fibres}, curves=sides)
u = gv.solve(mesh, gv.Problem(kappa={"fibres": 10.0, "matrix": 1.0}, periodic=drive), degree=3)
print("Round fibres:", gv.certify(u, gv.goals.Energy()))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
gv.plot.mesh(mesh, ax=left)
gv.plot.solution(u, ax=right).set_title("temperature")
figure.savefig("composite.png", dpi=90)
