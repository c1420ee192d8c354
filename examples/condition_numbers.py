"""
Condition numbers
=================

How the stiffness matrix's condition number grows with the degree, for two stabilisations and two bases.
"""

import matplotlib.pyplot as plt
import numpy as np

import gpuvem as gv

mesh = gv.meshes.square(3, "voronoi")


def condition_number(degree, basis, stabilization):
    space = gv.Space(mesh, degree, basis, backend="numpy")
    free = np.setdiff1d(np.arange(space.n_dofs), space.boundary_dofs())
    return np.linalg.cond(space.stiffness(stabilization=stabilization)[free][:, free].toarray())


choices = [(basis, name) for basis in ("orthonormal", "monomial") for name in ("dofi", "drecipe")]
degrees = range(1, 7)
numbers = np.array([[condition_number(degree, *choice) for choice in choices] for degree in degrees])
assert 1000 * numbers[-1, :2].max() < numbers[-1, 2:].min()  # at high degree, the basis matters most

figure, ax = plt.subplots(layout="constrained")
ax.semilogy(degrees, numbers, "o-", label=[", ".join(choice) for choice in choices])
ax.set(xlabel="degree", ylabel="condition number")
ax.legend()
figure.savefig("condition_numbers.png")
