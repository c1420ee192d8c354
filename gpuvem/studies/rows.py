"""Solving one level and measuring it: one row of a history."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from gpuvem._errors import GpuvemError, check_choice
from gpuvem._facade import wrap
from gpuvem.estimators.estimate import ESTIMATORS, Estimate, estimate
from gpuvem.methods.discretization import Discretization
from gpuvem.methods.options import Options
from gpuvem.methods.primal import solve_primal
from gpuvem.methods.solutions import Solution
from gpuvem.methods.system import SOLVER_SHARE, TIGHTEST_TOLERANCE
from gpuvem.problem.problem import Problem
from gpuvem.studies.level import Level

Row = dict[str, Any]

QUANTITIES = ("energy_error", "flux_error", *ESTIMATORS)
_ROUNDING_MARGIN = 3


def checked_estimators(estimators: Any) -> tuple[str, ...]:
    names = [estimators] if isinstance(estimators, str) else estimators
    if not isinstance(names, Sequence):
        raise GpuvemError(f"estimators must be a list of names, not {estimators!r}")
    for name in names:
        check_choice("estimator", name, ESTIMATORS)
    return tuple(dict.fromkeys(names))


@dataclass(frozen=True)
class Measured:
    row: Row
    solution: Solution
    estimates: dict[str, Estimate]


def measure(discretization: Discretization, estimators: Sequence[str]) -> Measured:
    """If CG stopped early enough to show in the errors, the level is solved again, to the limit."""
    start = time.perf_counter()
    measured, solver_shows = _measure(discretization, estimators)
    if solver_shows and discretization.options.solver_tol is None:
        del measured
        measured, _ = _measure(discretization.with_tolerance(TIGHTEST_TOLERANCE), estimators)
    measured.row["seconds"] = time.perf_counter() - start
    return measured


def measured_row(discretization: Discretization, estimators: Sequence[str]) -> Row:
    return measure(discretization, estimators).row


def keep_or_redo(
    measured: Measured | None, level: Level, problem: Problem, options: Options, estimators: Sequence[str]
) -> Callable[[], Measured]:
    """The last level's solution on demand: at hand, unless its row came from a folder."""
    return lambda: measured or measure(level.discretized(problem, options), estimators)


def _measure(discretization: Discretization, estimators: Sequence[str]) -> tuple[Measured, bool]:
    space = discretization.space
    u = solve_primal(discretization)
    solution = wrap(Solution, u)
    estimates = {name: estimate(solution, name) for name in estimators}
    mixed = u.mixed if "hypercircle" in estimates else None
    any_estimate = next(iter(estimates.values()), None)
    errors: dict[str, float] = {}
    if discretization.data.exact is not None:
        gradients = [u.projection.gradient, *([mixed.flux.projection.gradient] if mixed else [])]
        errors = dict(zip(("energy_error", "flux_error"), discretization.gradient_errors(gradients)))
    row: Row = {
        "n_cells": space.n_cells,
        "n_dofs": space.n_dofs,
        "h": float(space.mesh.cells.diameters.max()),
        "degree": space.max_degree,
        "energy_error": errors.get("energy_error"),
        "flux_error": errors.get("flux_error"),
        **{name: result.total for name, result in estimates.items()},
        "oscillation": any_estimate and any_estimate.oscillation,
        "iterations": u.report.iterations,
        "mixed_iterations": mixed.report.iterations if mixed else None,
    }
    values = {name: row[name] for name in QUANTITIES if row.get(name) is not None}
    row["effectivities"] = {name: _effectivity(row, name) for name in estimates}
    floors = {
        name: _ROUNDING_MARGIN * (u.rounding.flux if name == "flux_error" else u.rounding.energy) for name in values
    }
    row["rounding"] = [name for name, value in values.items() if value <= floors[name]]
    row["seconds"] = None
    # What was added after release 0.1.0 comes last, so that the columns of a CSV file keep their places.
    added = {"boundary_oscillation": any_estimate and any_estimate.boundary_oscillation}

    primal_left = u.report.algebraic_error
    mixed_left = mixed.report.algebraic_error if mixed else 0.0
    left = {"energy_error": primal_left, "flux_error": mixed_left}
    solver_shows = any(
        left.get(name, max(primal_left, mixed_left)) > SOLVER_SHARE * max(value, floors[name])
        for name, value in values.items()
    )
    return Measured(row | added, solution, estimates), solver_shows


def _effectivity(row: Row, name: str) -> float | None:
    """The estimate over the error that it estimates: for the hypercircle, the energy and flux errors combined."""
    if row["energy_error"] is None:
        return None
    error = math.hypot(row["energy_error"], row["flux_error"] if name == "hypercircle" else 0)
    return row[name] / error if error else None


def with_rates(row: Row, rows: Sequence[Row], against: str) -> Row:
    """`row` as the one after `rows`, with its rates since the last of them.

    Against "n_dofs" a rate is the r of n_dofs^-r. Against "n_cells" it is the r of h^r for the mean cell size
    h ~ n_cells^-½: on an irregular mesh the largest diameter does not halve, and would distort the rates.
    """

    def rate(name: str) -> float | None:
        if not rows or not row[name] or not rows[-1][name]:
            return None
        step = math.log(row[against] / rows[-1][against]) / (2 if against == "n_cells" else 1)
        return math.log(rows[-1][name] / row[name]) / step if step > 1e-9 else None

    rates = {name: rate(name) for name in QUANTITIES if row.get(name) is not None}
    return {"level": len(rows) + 1, **row, "rates": rates}
