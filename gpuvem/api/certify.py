"""Certified intervals, as users get them."""

import html
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from gpuvem._digits import certain_digits, outwards
from gpuvem._errors import check_type
from gpuvem.api.solutions import Solution, primal_of
from gpuvem.backend import Array
from gpuvem.estimators.certificate.interval import Enclosure, enclose, solve_dual
from gpuvem.problem.goals import Goal, check_goal


@dataclass(frozen=True, eq=False, repr=False)
class Interval:
    """It is certain to hold the goal's exact value, and prints only the digits that are certain.

    Attributes
    ----------
    lower, upper : float
    goal : str
        What it encloses.
    """

    lower: float
    upper: float
    goal: str
    _cells: Callable[[], Array] = field(repr=False)

    @property
    def value(self) -> float:
        """The middle, which is usually far closer to the exact value than the ends are."""
        return (self.lower + self.upper) / 2

    @property
    def width(self) -> float:
        return self.upper - self.lower

    @property
    def cells(self) -> Array:
        """Each cell's share of the width, for marking; on the solution's device."""
        return self._cells()

    def __contains__(self, number: float) -> bool:
        return self.lower <= number <= self.upper

    def __str__(self) -> str:
        return certain_digits(self.lower, self.upper) or "[{}, {}]".format(*outwards(self.lower, self.upper))

    def __repr__(self) -> str:
        return f"<Interval for {self.goal}: {self}, of width {self.width:.1e}>"

    def _repr_html_(self) -> str:
        lower, upper = outwards(self.lower, self.upper)
        goal = html.escape(self.goal[:1].upper() + self.goal[1:])
        return f"<p>{goal} is <b>{self}</b>: it lies between {lower} and {upper}.</p>"


def _same(cells: Array) -> Array:
    return cells


def interval_of(enclosure: Enclosure, goal: Goal) -> Interval:
    return Interval(enclosure.lower, enclosure.upper, str(goal), partial(_same, enclosure.cells))


def certify(u: Solution, goal: Goal) -> Interval:
    """An interval that is certain to hold the goal's value for the exact solution.

    Its width is about the product of the energy errors of u and of a dual solution, so it falls like h²ᵖ.

    Parameters
    ----------
    u : Solution
    goal : one of `gv.goals`

    Examples
    --------
    >>> import gpuvem as gv
    >>> u = gv.solve(gv.meshes.square(8), gv.Problem(source=1.0), degree=4)
    >>> print(certify(u, gv.goals.Integral()))
    0.035144
    """
    check_type("u", u, Solution)
    check_goal(goal)
    solution = primal_of(u)
    solution.loop.space.mesh.check_is_whole("certify")
    with solution.loop.backend.running(f"certifying {goal}"):
        return interval_of(enclose(solve_dual(solution, goal)), goal)
