"""Approximate inverses for smoothing, each made of the factorisations of many small parts of the matrix."""

import math
from collections.abc import Callable

from gpuvem.backend import Array, Backend, Matrix, backend_of
from gpuvem.backend.dense import inverse, inverse_factor
from gpuvem.linalg.assembly import Assembler, entry_rows, kept_entries

_STRONG = 0.3  # |a_ij| / (a_ii a_jj)^½ from which FSAI's pattern is widened
# Iterations grow with the number of strips, and the factors only with the logarithm of their width.
_STRIPS = 0.4  # times the fourth root of the number of nodes


def block_inverse(matrix: Matrix, starts: Array, members: Array) -> Matrix:
    """The sum of the inverses of the blocks `members[starts[b]:starts[b + 1]]`, which may overlap."""
    backend = backend_of(matrix.data)
    parts = [members[firsts[:, None] + backend.arange(size)] for firsts, size in _parts(backend, starts)]
    assembler = Assembler(backend, matrix.shape[0], parts)
    entries = backend.entry_lookup(matrix)

    def invert(part: int) -> None:
        block = parts[part]
        assembler.put(part, inverse(entries(block[:, :, None], block[:, None, :])))

    backend.map(invert, range(len(parts)))
    return assembler.matrix()


def strip_inverse(matrix: Matrix, places: Array) -> Callable[[Array], Array]:
    """The sum of the inverses of overlapping strips. `places` has each node's coordinate across them."""
    backend = backend_of(matrix.data)
    xp, size = backend.xp, matrix.shape[0]
    rows = entry_rows(matrix)
    # Strips of equally many nodes narrow where the mesh is fine. Nodes at one place stay together.
    n_strips = max(2, round(_STRIPS * size**0.25))
    halves = xp.searchsorted(xp.sort(places), places) // math.ceil(size / (2 * n_strips))

    def factorize(strips: Array) -> Callable[[Array], Array]:
        return backend.factorize_for_reuse(kept_entries(matrix, matrix.data, strips[rows] == strips[matrix.indices]))

    solvers = backend.map(factorize, [halves // 2, (halves + 1) // 2])
    return lambda vector: sum(backend.map(lambda solve: solve(vector), solvers))


def factorized_inverse(matrix: Matrix) -> Matrix:
    """FSAI: the lower triangular G with GᵀG ≈ A⁻¹, on A's pattern widened along strong couplings."""
    backend = backend_of(matrix.data)
    xp, size = backend.xp, matrix.shape[0]
    rows = entry_rows(matrix)
    scale = matrix.diagonal() ** -0.5
    strength = xp.abs(matrix.data) * scale[rows] * scale[matrix.indices]
    strong = kept_entries(matrix, strength, strength >= _STRONG)
    pattern = backend.product(kept_entries(matrix, strength, strength >= 0.02), strong)

    # Each row holds its columns below the diagonal, then the diagonal.
    below = kept_entries(pattern, pattern.data, pattern.indices < entry_rows(pattern))
    starts = backend.starts(xp.diff(below.indptr) + 1)
    columns, data = xp.empty(int(starts[-1]), dtype=starts.dtype), xp.empty(int(starts[-1]))
    columns[backend.ranges(starts[:-1], xp.diff(below.indptr))[0]] = below.indices
    columns[starts[1:] - 1] = backend.arange(size)
    entries = backend.entry_lookup(matrix)

    def factorize(part: tuple[Array, int]) -> None:
        places = part[0][:, None] + backend.arange(part[1])
        block = columns[places]
        data[places] = inverse_factor(entries(block[:, :, None], block[:, None, :]))[:, -1, :]

    backend.map(factorize, _parts(backend, starts))
    return backend.csr(data, columns, starts, size)


def _parts(backend: Backend, starts: Array) -> list[tuple[Array, int]]:
    """Chunks of equally long runs: where each starts, and their length."""
    return [
        (starts[runs[part]], size)
        for size, runs in backend.groups(starts[1:] - starts[:-1])
        for part in backend.chunks(len(runs), 64 * size * size)
    ]
