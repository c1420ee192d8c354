"""The L² projection of a user's function onto piecewise polynomials."""

from gpuvem.backend import Array
from gpuvem.element.cell_values import CellValues
from gpuvem.space.loop import CellLoop, Chunk
from gpuvem.space.polynomials import PiecewisePolynomial
from gpuvem.space.sampled import Sampled


def project(loop: CellLoop, field: Sampled, shift: int, surplus: int = 0) -> PiecewisePolynomial:
    """Onto degree p + `shift`, by the rule that is exact to degree 2(p + `surplus`)."""
    result = PiecewisePolynomial.zero(loop, shift)
    if field.number is not None:
        result.means[...] = field.number
        return result

    def by_gauss(chunk: Chunk) -> None:
        rule_degree = chunk.degree + surplus
        result.put(
            chunk, chunk.compute(_moments, chunk.degree + shift, rule_degree, chunk.evaluate(field, rule_degree))
        )

    batches = [batch for batch in loop.space.batches if batch.layout.degree + shift >= 0]
    loop.run(by_gauss, loop.parts(batches=batches))
    return result


def _moments(cells: CellValues, degree: int, rule_degree: int, values: Array) -> Array:
    return cells.apply(cells.shapes.moment_operator(degree, rule_degree), values)
