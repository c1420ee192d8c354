"""The data as one level saw them, condensed to a few sums. A finer level may see what a coarser one cannot."""

import numpy as np

from gpuvem.backend import Array, backend_of
from gpuvem.equation.load import Load
from gpuvem.equation.reaction import Reaction
from gpuvem.equation.robin import Robin

Fingerprint = dict[str, list[float]]

# Shares of the sum of the magnitudes: what may differ between devices, and between runs of an adaptive quadrature.
_ROUNDING = 1e-11
_QUADRATURE = 1e-5
_EDGE_QUADRATURE = 1e-7


def level_fingerprint(load: Load, listed_mesh: bool) -> Fingerprint:
    """For each datum, the slack that its sums have, and then those sums. A listed mesh is a datum too."""
    operator, on_edges = load.operator, load.on_edges
    xp = operator.loop.backend.xp
    kappa = operator.loop.kappa
    n_cells = operator.space.n_cells
    scale = xp.broadcast_to(kappa.scale, (n_cells,))
    source = load.source.coefficients[:, 0]
    if load.given.rematched is not None:  # the format has the source by its own rule
        source = source - load.given.rematched[:, 0]
    # A source that vanishes may have been stored as its rounding errors.
    width = operator.space.mesh.cells.width
    noise = 1e-12 * n_cells * float(xp.abs(on_edges.dirichlet).max()) / width**2 * (not bool(xp.any(source != 0)))
    source_share = _ROUNDING if load.given.source.features is None else _QUADRATURE
    # Logarithms compare κ by ratio, so that a change in a poor conductor does not vanish beside a good one.
    logarithms = xp.stack([xp.log(scale), xp.log(xp.broadcast_to(kappa.smallest, (n_cells,)))])
    fingerprint = {
        "kappa": _sums(logarithms, _ROUNDING, floor=_ROUNDING * n_cells),
        "source": _sums(source, source_share, noise * kappa.extremes[1]),
        "source over kappa": _sums(source / scale[:, None], source_share, noise),
    }
    if listed_mesh:
        cells = operator.space.mesh.cells
        fingerprint["mesh"] = _sums(xp.concat([cells.centroids.ravel(), cells.diameters]), _ROUNDING)
    if kappa.anisotropy is not None:
        fingerprint["anisotropy"] = _sums(xp.broadcast_to(kappa.anisotropy, (n_cells, 3)), _ROUNDING)
    if (reaction := operator.term(Reaction)) is not None:
        # As for κ, a change in a small value must not vanish beside a large one.
        means = xp.broadcast_to(reaction.coefficient.means[:, 0], (n_cells,))
        fingerprint["reaction"] = _sums(xp.log(xp.where(means > 0, means, 1e-300)), _ROUNDING, _ROUNDING * n_cells)
    if (robin := operator.term(Robin)) is not None:
        alphas = robin.on_edges.matrices.sum(axis=(1, 2))
        fingerprint["Robin alpha"] = _sums(xp.log(alphas), _EDGE_QUADRATURE, _EDGE_QUADRATURE * len(alphas))
    is_dirichlet = operator.edges.boundary.is_dirichlet[:, None]
    # Data that vanish leave only rounding, so they are judged beside the solution that the other data drive.
    driven = float(xp.abs(source[:, 0] / scale).max()) * width**2 + float(xp.abs(on_edges.dirichlet).max())
    driven += float(xp.abs(on_edges.neumann).max()) * width / kappa.extremes[1]
    floor = 1e-14 * driven * len(is_dirichlet)
    fingerprint["Dirichlet data"] = _sums(on_edges.dirichlet, _ROUNDING, floor)
    fingerprint["Neumann data"] = _sums(on_edges.neumann, _EDGE_QUADRATURE, floor * kappa.extremes[1] / width)
    if (roots := operator.stabilizer.roots) is not None:
        fingerprint["stabilization"] = _sums(roots**2 if roots.ndim == 2 else roots.mT @ roots, 1e-9)
    return fingerprint


def _sums(values: Array, share: float, floor: float = 0.0) -> list[float]:
    xp = backend_of(values).xp
    values = values.ravel()
    places = xp.arange(1, len(values) + 1, dtype=np.float64)
    # The multiples of an irrational number are spread evenly, in no pattern that data would share.
    sums = [float(values @ (places * prime**0.5 % 1 + 0.5)) for prime in (5, 7, 11)]
    return [share * float(xp.abs(values).sum()) + floor, *sums]


def changed_data(stored: Fingerprint, found: Fingerprint) -> list[str]:
    def differs(name: str) -> bool:
        if name not in stored or name not in found:
            return True
        return not np.allclose(stored[name][1:], found[name][1:], rtol=0, atol=max(stored[name][0], found[name][0]))

    return [name for name in {**stored, **found} if differs(name)]
