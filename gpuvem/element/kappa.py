"""κ as the elements see it: one number or one symmetric tensor in each cell."""

from dataclasses import dataclass

from gpuvem._lazy import lazy
from gpuvem.backend import Array, namespace


@dataclass(frozen=True, eq=False)
class Kappa:
    """κ = `scale` · `anisotropy` in each cell. A leading axis of length 1 stands for all cells."""

    scale: Array  # the mean eigenvalue
    anisotropy: Array | None = None  # (cells or 1, 3): xx, xy, yy; None if κ is scalar

    def take(self, cells: Array | slice) -> "Kappa":
        if self.scale.shape[0] == 1:
            return self
        return Kappa(self.scale[cells], None if self.anisotropy is None else self.anisotropy[cells])

    def times(self, along_x: Array, along_y: Array) -> tuple[Array, Array]:
        """κ times vectors whose first axis is the cell."""
        along_x, along_y = times_tensor(self.anisotropy, along_x, along_y)
        scale = _along_cells(self.scale, along_x)
        return scale * along_x, scale * along_y

    @lazy
    def smallest(self) -> Array:
        """The smaller eigenvalue, as the determinant over the larger one, which does not cancel."""
        if self.anisotropy is None:
            return self.scale
        xx, xy, yy = (self.anisotropy[:, k] for k in range(3))
        larger = 1 + namespace(xx).sqrt(((xx - yy) / 2) ** 2 + xy**2)
        return self.scale * (xx * yy - xy * xy) / larger

    @lazy
    def extremes(self) -> tuple[float, float]:
        """The smallest and the largest eigenvalue over all cells."""
        return float(self.smallest.min()), float((2 * self.scale - self.smallest).max())


def times_tensor(tensor: Array | None, along_x: Array, along_y: Array) -> tuple[Array, Array]:
    """A symmetric tensor, `(cells or 1, 3)` or None for the identity, times vectors whose first axis is the cell."""
    if tensor is None:
        return along_x, along_y
    xx, xy, yy = (_along_cells(tensor[:, k], along_x) for k in range(3))
    return xx * along_x + xy * along_y, xy * along_x + yy * along_y


def _along_cells(values: Array, like: Array) -> Array:
    return namespace(values).reshape(values, (-1, *[1] * (like.ndim - 1)))
