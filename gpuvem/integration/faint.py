"""The certificate's own search of the data, for features that are too faint to matter to a solve.

On a piece of a tile up to a twelfth of the domain wide, a smooth function is a polynomial up to rounding.
Whatever else the probes find there is a feature, however low it is.
What passes as smooth is so wide that points `SMOOTH_SPACING` apart see it.
"""

from gpuvem.backend import Array, namespace
from gpuvem.element.kappa import relative_change
from gpuvem.integration.probes import Probe, survey
from gpuvem.integration.resolution import Features, large_cells
from gpuvem.mesh.checks import EPSILON
from gpuvem.space.chunk import Chunk
from gpuvem.space.loop import CellLoop
from gpuvem.space.sampled import Sampled
from gpuvem.space.space import VirtualSpace

SMOOTH_SPACING = 0.02  # of the domain's width
_FAINTEST = 1e-12  # of the function's largest value nearby; anything lower is rounding
# Along a side of such a piece. Fewer would bear no polynomial that follows even sin πx to twelve digits.
_FEWEST_POINTS, _MOST_POINTS = 10, 24


def faint_features(space: VirtualSpace, field: Sampled) -> Features | None:
    """Where a function is not smooth, in the cells whose own rules have points further apart than the probes."""
    mesh, xp = space.mesh, space.backend.xp
    is_large = large_cells(space)
    if getattr(field, "varying_cells", None) is not None or not bool(xp.any(is_large)):  # Φ alone is smooth
        return None
    features = Features.unmarked(mesh, xp.zeros(space.n_cells, dtype=bool))

    def look(chunk: Chunk, probe: Probe) -> None:
        degree = 10 if probe.order < 20 else 14
        for values in probe.sample(field):
            misfits = abs(values - probe.smoothed(values, degree)).max(axis=1)
            noise = _FAINTEST * abs(values).max(axis=1) + 4 * coordinate_noise(values, probe.rule.x, probe.rule.y)
            if len(rough := xp.flatnonzero(misfits > noise)):
                features.mark(probe.rule.x[rough].ravel(), probe.rule.y[rough].ravel())

    survey(CellLoop(space, may_share=False), look, is_large, _FEWEST_POINTS, _MOST_POINTS)
    return features.with_cells_near_marks()


def coordinate_noise(values: Array, x: Array, y: Array) -> Array:
    """The change that the rounding of the points may cause in each row of a function's values, by its slope."""
    xp = namespace(values)
    spread, width, height = (xp.max(samples, axis=1) - xp.min(samples, axis=1) for samples in (values, x, y))
    rounding = EPSILON * (xp.abs(x[:, 0]) + xp.abs(y[:, 0]) + width + height)
    return 2 * spread * rounding / xp.maximum(xp.maximum(width, height), rounding + 1e-300)


def deviations(space: VirtualSpace, field: Sampled, references: Array) -> Array:
    """The largest relative change of a coefficient in each cell from `references`, `(cells or 1, components)`."""
    xp = space.backend.xp
    largest, references = xp.zeros(space.n_cells), xp.broadcast_to(references, (space.n_cells, references.shape[1]))

    def look(chunk: Chunk, probe: Probe) -> None:
        reference = references[probe.cells]
        changes = relative_change(probe.sample(field), tuple(reference[:, k, None] for k in range(reference.shape[1])))
        xp.maximum.at(largest, probe.cells, changes.max(axis=1))

    survey(CellLoop(space, may_share=False), look, None, 1)
    return largest
