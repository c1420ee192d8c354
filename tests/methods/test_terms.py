"""A further term needs no change elsewhere: the shortcuts ask each term what they may assume."""

import numpy as np
import pytest

import gpuvem as gv
from gpuvem.methods import terms
from gpuvem.methods.discretization import Discretization
from gpuvem.problem.fields import Field
from gpuvem.space.coefficient import integrate_coefficient
from tests.helpers import refined


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize("boundary", [{"dirichlet": 7.0}, {"neumann": 0.0}])
def test_a_reaction_term_added_from_outside(boundary, degree, solver, monkeypatch):
    """-Δu + 3u = 21 has the solution 7, which needs neither the Dirichlet offset nor a zero mean."""
    released = Discretization.terms

    def with_reaction(self):
        return [*released(self), terms.mass(integrate_coefficient(self.space, Field("c", 3.0)))]

    monkeypatch.setattr(Discretization, "terms", with_reaction)
    mesh = refined(gv.meshes.square(2), 2)
    u = gv.solve(mesh, gv.Problem(21.0, **boundary), degree, solver=solver, solver_tol=1e-13)
    np.testing.assert_allclose(u(*mesh.centroids.T), 7, rtol=1e-10)
