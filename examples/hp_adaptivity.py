"""
hp-adaptivity
=============

Exponential convergence at a re-entrant corner.
"""

import matplotlib.pyplot as plt

import gpuvem as gv

case = gv.gallery.get("lshape")
history = gv.adapt(case.mesh, case.problem, strategy="hp", tol=1e-4)
print(history)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
gv.plot.solution(history.solution, left)
gv.plot.degrees(history.solution, middle)
gv.plot.convergence(history, right, ["energy_error", "hypercircle"])
figure.savefig("hp_adaptivity.png", dpi=90)
