"""A scalar weight, such as the reaction coefficient c, as the elements see it."""

from typing import NamedTuple

from gpuvem.backend import Array, namespace
from gpuvem.backend.dense import apply


class Weight(NamedTuple):
    means: Array  # (cells or 1,)
    products: Array | None = None  # (1/|K|) ∫ c q_i q_j, `(cells, basis, basis)`; None if c is constant in each cell

    def matrices(self, n_basis: int) -> Array:
        """The products of the first so many polynomials."""
        if self.products is not None:
            return self.products[:, :n_basis, :n_basis]
        xp = namespace(self.means)
        return self.means[:, None, None] * xp.eye(n_basis, dtype=self.means.dtype, device=self.means.device)

    def times(self, coefficients: Array) -> Array:
        """The L² projection of c times each cell's polynomial, onto its own degree."""
        if self.products is None:
            return self.means[:, None] * coefficients
        return apply(self.matrices(coefficients.shape[1]), coefficients)
