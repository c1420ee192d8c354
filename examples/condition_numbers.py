"""How the stiffness matrix's condition number grows with the degree, for two stabilisations and two bases."""

import numpy as np

import gpuvem as gv

mesh = gv.meshes.square(3, "voronoi")


def condition_number(degree, basis, stabilization):
    space = gv.Space(mesh, degree, basis, backend="numpy")
    free = np.setdiff1d(np.arange(space.n_dofs), space.boundary_dofs())
    return np.linalg.cond(space.stiffness(stabilization=stabilization)[free][:, free].toarray())


choices = [(basis, name) for basis in ("orthonormal", "monomial") for name in ("dofi", "drecipe")]
print("p", *(f"{basis + ', ' + name:>22}" for basis, name in choices))
for degree in range(1, 7):
    numbers = [condition_number(degree, *choice) for choice in choices]
    print(degree, *(f"{number:22.2e}" for number in numbers))
assert 1000 * max(numbers[:2]) < min(numbers[2:])  # at high degree, the basis matters most
