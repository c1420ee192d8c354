"""The plan of a solve. It is a pure function of the facts; the solver, the report and the memory model all read it.

See "Solving" in docs/method.md.
"""

import math
from dataclasses import dataclass, replace

from gpuvem.linalg.smoother import Chebyshev
from gpuvem.solver import strips
from gpuvem.solver.facts import Facts

# When to factorise, in multiples of the direct limit.
_LOW_DEGREE = 4
_HIGH_DEGREE_FACTOR = 0.4  # the blocks of the factors are large
_HP_FACTOR = 5  # a graded mesh leaves multigrid little to coarsen, and a factorisation little to fill
_FALLBACK_FACTOR = 50  # times the direct limit, up to which "auto" factorises what CG could not solve

# When to stop.
_USUAL_TOLERANCE = 1e-10
_TIGHTEST_TOLERANCE = 1e-14
_SOLVER_SHARE = 3e-3  # of the smallest error that the space can have
_MODEST_SIZE = 200_000  # up to so many unknowns, "auto" can afford to solve nearly to rounding
_MODEST_SYSTEM_TOLERANCE = 1e-13

# How to smooth.
_EDGE_BLOCK_DEGREE = 3  # above it, the multipliers of one edge are too few to smooth together
_EDGE_BLOCK_SIDES = 4.5  # and so they are on polygons, whose short edges hold their multipliers only loosely
_FEW_STRETCHED = 0.001  # a smaller share of very stretched cells costs CG only a few iterations
_EXTREME_STRETCH = 100  # unless they are as thin as this
_MOSTLY_STRETCHED = 0.8
_MANY_SIDES = 8  # such cells wind about, and their diameter does not show how thin they are
_SINGLE_PRECISION_RANGE = 1e3  # of κ, and of the stretch
_SINGLE_FACTOR_RANGE = 1e5
_SINGLE_UNITS = 1e-15, 1e15  # of κ, beyond which products of matrix entries would leave single precision's range
# Rounding a cell's matrix to single precision changes a correction by about this share, times its squared stretch.
_SINGLE_ROUNDING = 2e-7
_UNSTRETCHED = 5  # is added to that square
_FEWEST_DIGITS = 1e-3  # which a run of CG must be trusted with, or its restarts cost more than single precision saves
_FALLING_ERRORS = 3  # by which a level may need more digits than the one below
# The span of the eigenvalues that a smoother of two steps damps.
_SPAN = 8
_EQUAL_CELLS_SPAN = 4  # on equal cells the coarse levels leave it only the upper three quarters
_EDGE_BLOCK_SPAN = 20  # the coarse level of a hybridised system leaves the smoother more to do
# The largest eigenvalue of an irregular mesh belongs to a few nodes, and takes longer to find. If it is missed, CG
# breaks down, so a cycle that is tried after another takes no chance.
_LANCZOS_STEPS = 7
_IRREGULAR_LANCZOS_STEPS = 10
_CAUTIOUS_LANCZOS_STEPS = 25

_REPRESENTATIVE = 40_000  # unknowns, from which a level's largest eigenvalues hold for the next within the margin
_ALIKE = 1.3
# How to coarsen.
_CHEAP_LEVEL = 5  # times smaller than the one above
_ROUGH_CONTRAST = 100
_COSTLY_SET_UP = 10_000  # unknowns
_LENDING_CONTRAST = 10  # that the mesh below cannot see, and up to which its own matrices are still good coarse ones
_STRONG_ANISOTROPY = 100
_SEVERE_ANISOTROPY = 3000  # from which, across the mesh, only strips smooth the nodes inside edges

_BLOCKS = {
    "nodes": "each node (Jacobi)",
    "edges": "each edge's nodes",
    "stars": "the edges around each vertex",
    "strips": "overlapping strips along κ's strong direction",
}


@dataclass(frozen=True)
class Cycle:
    """One way to precondition CG."""

    blocks: str  # what the finest level's smoother solves on: a key of `_BLOCKS`
    lines: bool  # whether stretched cells are solved along lines instead, on every level
    steps: int  # of the smoother, before and after each correction
    lanczos_steps: int  # that find the top of the spectrum which it damps
    coarsening: str  # "geometric": the mesh's ancestors, and then aggregation; or "classical"
    through_vertices: bool  # whether the first coarse space is that of the functions that are linear on each edge
    n_ancestors: int  # that serve as levels
    n_local_ancestors: int  # of those, whose matrices may be summed cell by cell and never assembled
    single_precision: bool  # for the matrices that the smoothers apply
    single_factors: bool  # and for their patches' factors, which lose only the root of those digits
    trusted: float = 0.0  # if CG and all vectors are in single precision too, the share of a residual that this blurs

    on_equal_cells: bool = False
    borrowed: bool = False  # whether the levels from the vertices down are those that the other method has built
    lent: bool = False  # whether those below the vertices are the ones of a study's level below
    lines_above_lent: bool = False  # whether the vertices then have lines too, for which their matrix is assembled
    known_tops: tuple[tuple[str, float], ...] = ()  # the largest eigenvalues of levels that need no Lanczos steps

    def polynomial(self, level: str, blocks: str = "nodes") -> Chebyshev:
        """The polynomial for the smoother on these blocks.

        The span of eigenvalues that it damps grows with its steps' square.
        """
        is_plain = (self.blocks, self.lines, self.coarsening) == ("nodes", False, "geometric")
        span = _EQUAL_CELLS_SPAN if is_plain and self.on_equal_cells else _SPAN
        span = _EDGE_BLOCK_SPAN if blocks in ("edges", "stars") else span
        return Chebyshev(self.steps, span * (self.steps / 2) ** 2, self.lanczos_steps, dict(self.known_tops).get(level))

    def visits(self, level: str, n_above: float, size: int) -> int:
        """The visits to a level from the one above. Two, where that is cheap, keep aggregation's counts flat."""
        return 2 if level == "aggregates" and _CHEAP_LEVEL * size < n_above else 1

    def __str__(self) -> str:
        lines = ", and on lines through the stretched cells" if self.lines else ""
        coarse = "smoothed aggregation" if self.coarsening == "geometric" else "classical coarsening"
        if self.n_ancestors:
            coarse = f"the mesh's ancestors ({self.n_ancestors}), then {coarse}"
        if self.lent:
            coarse = "the levels of the mesh below"
        if self.through_vertices:
            coarse = f"the vertices, then {coarse}{', as the other method built them' * self.borrowed}"
        return f"{self.steps} Chebyshev steps on {_BLOCKS[self.blocks]}{lines}; {coarse}"


@dataclass(frozen=True)
class Plan:
    """How a system is solved. Print it; its fields are not part of the public interface."""

    n_unknowns: int
    cycles: tuple[Cycle, ...] = ()  # in the order in which they are tried; none for a direct solve
    tolerance: float = 0.0
    may_factorize: bool = True  # if no cycle converges
    compiled: bool = False  # whether kernels apply the matrices
    facts: Facts | None = None  # from which the cycles were chosen
    # What came of it.
    levels: tuple[tuple[str, int], ...] = ()  # the name and the size of each, in the cycle that finished
    tops: tuple[tuple[str, float], ...] = ()  # the largest eigenvalue that each level's smoother saw
    reduction: float = 0.0  # of the start's residual, that the wanted error asked for
    abandoned: tuple[str, ...] = ()  # what was tried first, and how that ended

    def __str__(self) -> str:
        lines = [f"{'multigrid CG' if self.cycles else 'direct solve'} for {self.n_unknowns:,} unknowns"]
        if self.cycles:
            cycle = self.cycles[0]
            precision = "single" if cycle.single_precision else "double"
            steps = f"{'CG and smoothing' if cycle.trusted else 'smoothing'} in {precision} precision"
            lines += [f"  cycle: {cycle}", f"  products: by {'kernels' if self.compiled else 'array code'}; {steps}"]
            lines += [f"  level {number}: {size:>11,}  {name}" for number, (name, size) in enumerate(self.levels, 1)]
        return "\n".join([*lines, *(f"  abandoned: {attempt}" for attempt in self.abandoned)])


def choose_plan(facts: Facts, solver: str, tolerance: float | None = None, below: Plan | None = None) -> Plan:
    """Plan a solve. `solver` and `tolerance` are the user's, and `below` is what came of a study's level below."""
    is_whole = not facts.is_shared
    if is_whole and factorizes(solver, facts.n_unknowns, facts.degree, facts.uniform, facts.direct_limit):
        return Plan(facts.n_unknowns)
    may_factorize = is_whole and solver == "auto" and facts.n_unknowns <= _FALLBACK_FACTOR * facts.direct_limit
    first, *others = _cycles(facts)
    # A cycle that takes something over from another solve, or that runs in single precision, is tried first.
    # Then comes the same one on its own, in double precision.
    hopeful = replace(first, trusted=_trusted(facts, first))
    if first.blocks != "strips" and (first.through_vertices or not facts.has_edge_nodes):
        hopeful = replace(hopeful, borrowed=facts.may_borrow and first.through_vertices, lent=_is_lent(facts, first))
    if hopeful.lent and first.lines:  # the vertices need no lines for a few moderately stretched cells
        is_needed = facts.stretched_share > _MOSTLY_STRETCHED or facts.largest_stretch > _EXTREME_STRETCH
        hopeful = replace(hopeful, lines_above_lent=is_needed)
    if below is not None and _has_like_spectrum(below, facts, first):
        hopeful = replace(hopeful, known_tops=tuple(top for top in below.tops if top[0] in ("skeleton", "vertices")))
    if hopeful != first:
        first, others = hopeful, [first, *others]
    cycles = first, *(replace(cycle, lanczos_steps=_CAUTIOUS_LANCZOS_STEPS) for cycle in others)
    return Plan(facts.n_unknowns, cycles, tolerance or _tolerance(facts, solver), may_factorize, facts.compiled, facts)


def is_one_correction(plan: Plan, below: Plan | None) -> bool:
    """Whether one run of CG in single precision should do, by the digits that a study's level below needed."""
    if not plan.cycles or below is None or below.abandoned:
        return False
    return 0 < _FALLING_ERRORS * plan.cycles[0].trusted < below.reduction


def _trusted(facts: Facts, cycle: Cycle) -> float:
    blurred = _SINGLE_ROUNDING * (_UNSTRETCHED + facts.mean_square_stretch)
    is_safe = cycle.single_precision and blurred < _FEWEST_DIGITS and facts.anisotropy <= _STRONG_ANISOTROPY
    return blurred if is_safe else 0.0


def _is_lent(facts: Facts, cycle: Cycle) -> bool:
    """Whether to take the levels below. The lines through stretched cells differ between unrelated meshes."""
    if facts.level_below is None or cycle.coarsening != "geometric" or facts.hidden_contrast > _LENDING_CONTRAST:
        return False
    # With lines, lent levels cost a few more iterations, which only a large set-up outweighs.
    return not cycle.lines or (facts.level_below == "parent" and facts.n_unknowns >= _COSTLY_SET_UP)


def _has_like_spectrum(below: Plan, facts: Facts, cycle: Cycle) -> bool:
    """Whether the level below was large, was smoothed in the same way, and had cells and data much like these."""
    if below.facts is None or not below.tops or below.n_unknowns < _REPRESENTATIVE or below.abandoned:
        return False
    smoothers = [(choice.blocks, choice.lines, choice.through_vertices) for choice in (cycle, below.cycles[0])]
    names = "mean_sides", "degree", "largest_stretch", "anisotropy", "hidden_contrast"
    ratios = [getattr(facts, name) / getattr(below.facts, name) for name in names]
    return smoothers[0] == smoothers[1] and all(1 / _ALIKE < ratio < _ALIKE for ratio in ratios)


def factorizes(solver: str, n_unknowns: float, degree: int, uniform: bool, direct_limit: int) -> bool:
    if solver != "auto":
        return solver == "direct" or n_unknowns == 0
    return n_unknowns <= direct_limit * (
        _HP_FACTOR if not uniform else 1 if degree <= _LOW_DEGREE else _HIGH_DEGREE_FACTOR
    )


def _tolerance(facts: Facts, solver: str) -> float:
    """A tolerance well below the error of the smoothest solution, hʳ/r!; near rounding where "auto" can afford it."""
    usual = _MODEST_SYSTEM_TOLERANCE if solver == "auto" and facts.n_unknowns <= _MODEST_SIZE else _USUAL_TOLERANCE
    rate = facts.degree + facts.flux
    smallest_error = facts.n_cells ** (-rate / 2) / math.factorial(rate)
    return min(usual, max(_SOLVER_SHARE * smallest_error, _TIGHTEST_TOLERANCE))


def _cycles(facts: Facts) -> tuple[Cycle, ...]:
    """The cycles to try, the most promising first, by what κ shows."""
    geometric = _geometric(facts)
    classical = replace(geometric, coarsening="classical", n_ancestors=facts.n_shared_ancestors, n_local_ancestors=0)
    if facts.anisotropy <= _STRONG_ANISOTROPY:
        return (classical, geometric) if facts.hidden_contrast > _ROUGH_CONTRAST else (geometric, classical)
    # Along a layer, whatever varies only across it costs no energy, and that is not linear on the edges.
    on_all_nodes = replace(classical, blocks="stars" if facts.flux else "nodes", lines=False, steps=2)
    cycles = [replace(on_all_nodes, through_vertices=False), geometric]
    if facts.is_shared:  # no rank has the matrix to coarsen
        cycles = [geometric]
    if facts.n_entries * strips.entry_bytes(facts.n_cells) < facts.free_bytes:
        by_strips = replace(
            geometric, blocks="strips", lines=False, steps=2, n_local_ancestors=0, single_precision=False
        )
        is_needed = facts.has_edge_nodes and facts.crosses_the_mesh and facts.anisotropy > _SEVERE_ANISOTROPY
        cycles.insert(0 if is_needed else 1, by_strips)
    return tuple(cycles)


def _geometric(facts: Facts) -> Cycle:
    blocks = "nodes"
    if facts.flux:
        is_simple = facts.uniform and facts.degree <= _EDGE_BLOCK_DEGREE and facts.mean_sides <= _EDGE_BLOCK_SIDES
        blocks = "edges" if is_simple else "stars"
    lines = facts.very_stretched_share > _FEW_STRETCHED or facts.largest_stretch > _EXTREME_STRETCH
    is_hard = (lines and facts.stretched_share > _MOSTLY_STRETCHED) or facts.mean_sides > _MANY_SIDES
    spread = max(facts.contrast, facts.largest_stretch)
    may_round = facts.compiled and facts.grounded and _SINGLE_UNITS[0] < min(facts.kappa_range)
    may_round &= max(facts.kappa_range) < _SINGLE_UNITS[1]
    # The level that ranks gather is assembled.
    n_local = min(facts.n_regular_ancestors, (facts.n_shared_ancestors or facts.n_ancestors + 1) - 1)
    return Cycle(
        blocks=blocks,
        lines=lines,
        steps=4 if is_hard else 2,
        lanczos_steps=_LANCZOS_STEPS if facts.n_ancestors > 1 or facts.mean_sides == 4 else _IRREGULAR_LANCZOS_STEPS,
        coarsening="geometric",
        through_vertices=facts.has_edge_nodes,
        n_ancestors=facts.n_ancestors,
        # A coarse level's lines are found from its assembled matrix, and boundary edges have no parents' matrices.
        n_local_ancestors=n_local if facts.compiled and not (lines or facts.has_edge_terms) else 0,
        single_precision=may_round and spread <= _SINGLE_PRECISION_RANGE,
        single_factors=may_round and spread <= _SINGLE_FACTOR_RANGE,
        on_equal_cells=facts.has_equal_cells,
    )
