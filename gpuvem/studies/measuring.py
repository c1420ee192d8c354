"""A level's row: its errors, its estimates and its goal's interval, and what the next level starts from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpuvem._facade import wrap
from gpuvem._timing import phase
from gpuvem._version import __version__
from gpuvem.api.estimate import Estimate, estimate
from gpuvem.api.solutions import Solution, primal_of
from gpuvem.backend import Array
from gpuvem.equation.load import Load
from gpuvem.estimators.certificate.eigenvalues import enclose_eigenvalue
from gpuvem.estimators.certificate.interval import SolvedPair, enclose
from gpuvem.integration.distance import error_norms
from gpuvem.linalg.multigrid import Multigrid
from gpuvem.methods.primal import PrimalSolution
from gpuvem.problem.goals import Eigenvalue, Goal, check_goal
from gpuvem.solver.lending import LevelBelow
from gpuvem.solver.plan import factorizes
from gpuvem.space.element_cache import ElementCache, keeping_elements
from gpuvem.space.portable import MAX_DEGREE, PortablePolynomial
from gpuvem.studies.level import Level, Predecessor
from gpuvem.studies.rows import Row, checked_estimators, effectivity
from gpuvem.studies.solving import solve_level
from gpuvem.studies.stopping import Starts, first_starts, further_starts, rounding_floors


class Wanted(NamedTuple):
    """The estimators and the goal that each row reports."""

    estimators: Sequence[str]
    goal: Goal | None = None


def checked_wants(estimators: Sequence[str], goal: Goal | None) -> Wanted:
    if goal is not None:
        check_goal(goal)
    return Wanted(checked_estimators(estimators), goal)


@dataclass(frozen=True)
class Measured:
    row: Row
    solution: Solution
    estimates: dict[str, Estimate]
    shares: Array | None = None  # of each cell in the width of the goal's interval
    vertex_levels: Multigrid | None = None  # that its solves have built

    def for_next_level(self, growth: float) -> Predecessor | None:
        """What the next level starts from, unless it will have too few unknowns to iterate."""
        u = primal_of(self.solution)
        space = u.loop.space
        solver = u.operator.options.solver
        n_unknowns = growth * (u.mixed if "hypercircle" in self.estimates else u).report.n_unknowns
        is_direct = factorizes(solver, n_unknowns, space.max_degree, space.uniform, space.backend.direct_limit)
        if is_direct or space.max_degree >= MAX_DEGREE:
            return None
        lent = None
        if self.vertex_levels is not None and space.given is space:  # cuts and periodic sides number vertices anew
            lent = LevelBelow(self.vertex_levels, space.mesh.cells, space.mesh.origin is not None)
        with phase("start"):
            if "hypercircle" in self.estimates:
                return Predecessor(u.mixed.potential(), lent, (u.report.plan, u.mixed.report.plan))
            return Predecessor(PortablePolynomial.of(u.projection.value), lent, (u.report.plan, None))


def measure(load: Load, wanted: Wanted, level: Level | None = None, before: Row | None = None) -> Measured:
    """Solve a level and measure its row. `before` is the row of the level below, which foretells this one's errors."""
    if isinstance(wanted.goal, Eigenvalue):
        with keeping_elements(ElementCache.ample(load.operator.loop.backend)):
            u, value, enclosure = enclose_eigenvalue(load, wanted.goal)
            measured = _measure(u, wanted.estimators)
            measured.row["eigenvalue"] = value
    else:
        measured, pair = _solve_and_measure(load, wanted, level, before)
        if pair is None:
            return measured
        enclosure = enclose(pair)
    lower, upper, shares, is_blurred = enclosure
    measured.row.update(goal=str(wanted.goal), lower=lower, upper=upper, width=upper - lower)
    measured.row["rounding"] += ["width"] * is_blurred
    return replace(measured, shares=shares)


def _solve_and_measure(
    load: Load, wanted: Wanted, level: Level | None, before: Row | None
) -> tuple[Measured, SolvedPair | None]:
    def attempt(starts: Starts) -> tuple[Measured, SolvedPair | None]:
        u, vertex_levels, pair = solve_level(load, starts, "hypercircle" in wanted.estimators, wanted.goal)
        return replace(_measure(u, wanted.estimators), vertex_levels=vertex_levels), pair

    starts = first_starts(load.operator, wanted.estimators, level, before)
    measured, pair = attempt(starts)
    first_row = measured.row
    if further := further_starts(primal_of(measured.solution), first_row, wanted.estimators, starts):
        del measured, pair  # to make room
        measured, pair = attempt(further)
        for name in ("iterations", "mixed_iterations"):
            measured.row[name] = first_row[name] and first_row[name] + measured.row[name]
    return measured, pair


def _measure(u: PrimalSolution, estimators: Sequence[str]) -> Measured:
    load, space = u.load, u.loop.space
    solution = wrap(Solution, u)
    estimates = {name: estimate(solution, name) for name in estimators}
    any_estimate = next(iter(estimates.values()), None)
    mixed = u.mixed if "hypercircle" in estimates else None
    errors: dict[str, float] = {}
    if load.problem.exact is not None:
        gradients = [u.projection.gradient, *([mixed.projection.gradient] if mixed else [])]
        *of_gradients, errors["l2_error"] = error_norms(load.gradient_errors(*gradients), u.value_error())
        errors.update(zip(("energy_error", "flux_error"), of_gradients))
        errors["energy_error"] = math.hypot(errors["energy_error"], u.lower_order_error())
    row: Row = {
        "n_cells": space.mesh.n_cells_in_all,
        "n_dofs": space.uncut.n_dofs_in_all,
        "h": space.ranks.max(space.mesh.cells.diameters.max()),
        "degree": space.max_degree,
        "energy_error": errors.get("energy_error"),
        "flux_error": errors.get("flux_error"),
        **{name: result.total for name, result in estimates.items()},
        "oscillation": any_estimate and any_estimate.oscillation,
        "iterations": u.report.iterations,
        "mixed_iterations": mixed.report.iterations if mixed else None,
        "effectivities": {},
        "rounding": [],
        "seconds": None,
        # What was added after release 0.1.0 comes last, so that the columns of a CSV file keep their places.
        "l2_error": errors.get("l2_error"),
        "boundary_oscillation": any_estimate and any_estimate.boundary_oscillation,
        "formulation": u.operator.options.formulation,
        "gpuvem": __version__,
    }
    row["effectivities"] = {name: effectivity(row, name) for name in estimates}
    row["rounding"] = [name for name, floor in rounding_floors(u, row).items() if row[name] <= floor]
    return Measured(row, solution, estimates)
