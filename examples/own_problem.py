"""
Your own problem
================

A problem file for the command line: ``gpuvem study examples/own_problem.py --degree 2``
"""

import numpy as np

import gpuvem as gv


def u(x, y):
    return np.exp(x) * np.sin(2 * y)


def grad_u(x, y):
    return np.exp(x) * np.sin(2 * y), 2 * np.exp(x) * np.cos(2 * y)


mesh = gv.meshes.square(4, cells="hexagon")
problem = gv.Problem(
    source=lambda x, y: 3 * u(x, y),
    dirichlet=u,
    neumann={"top": lambda x, y: grad_u(x, y)[1]},
    exact=gv.Exact(u, grad_u),
)

if __name__ == "__main__":
    history = gv.study(mesh, problem, degree=2, levels=4)
    print(history)
    gv.plot.convergence(history).figure.savefig("own_problem.png")
