"""The diffusion coefficient: from what the user gave to one value a cell."""

from collections.abc import Mapping
from typing import Any

from gpuvem._errors import GpuvemError, warn
from gpuvem.backend import Array, backend_of, namespace, to_numpy
from gpuvem.element.kappa import Kappa
from gpuvem.mesh.cells import Cells
from gpuvem.mesh.data import MeshData
from gpuvem.problem.fields import Field


class KappaSource:
    """A number, a 2 × 2 tensor, one of either a cell, {region: one of these or a function}, or a function."""

    def __init__(self, given: Any, label: str = "kappa") -> None:
        self._label = label
        self._warned = False
        self._given: Any
        if isinstance(given, Mapping):
            self._given = {name: KappaSource(value, f"kappa[{name!r}]") for name, value in given.items()}
        elif callable(given):
            self._given = Field(label, given, all_points=True)
        else:
            try:
                array = to_numpy(given)
                if array.dtype.kind not in "iuf":
                    raise TypeError
            except (TypeError, ValueError):
                raise GpuvemError(f"{label} must hold real numbers, not {given!r}") from None
            self._per_cell = array.ndim in (1, 3)
            if array.ndim > 1 and (array.ndim > 3 or array.shape[-2:] != (2, 2)):
                raise GpuvemError(
                    f"{label} must be a number, a 2 × 2 tensor or one of either a cell, not of shape {array.shape}"
                )
            self._given = self._checked(array.astype(float) if self._per_cell else array.astype(float)[None])

    def sample(self, mesh: MeshData, ancestors: Array | None = None) -> Kappa:
        """`ancestors` gives each cell's cell in the mesh that values a cell were meant for."""
        xp = mesh.cells.backend.xp
        values = self.entries(mesh, ancestors, slice(None))
        if values.shape[1] == 1 or bool(xp.all((values[:, 1] == 0) & (values[:, 0] == values[:, 2]))):
            return Kappa(xp.ascontiguousarray(values[:, 0]), None)
        scale = (values[:, 0] + values[:, 2]) / 2
        return Kappa(scale, values / scale[:, None])

    def entries(self, mesh: MeshData, ancestors: Array | None, cells: Array | slice) -> Array:
        """`(cells or 1, 1 or 3)`: κ, or its entries xx, xy, yy."""
        backend = mesh.cells.backend
        if isinstance(self._given, dict):
            return self._by_region(mesh, ancestors)[cells]
        if isinstance(self._given, Field):
            return self._at_centroids(mesh.cells, cells)
        values = backend.asarray(self._given)
        if not self._per_cell:
            return values
        expected = len(mesh.cells) if ancestors is None else int(ancestors.max()) + 1
        if len(values) != expected:
            raise GpuvemError(
                f"{self._label} has {len(values)} values for {expected} cells; "
                "after refining, pass kappa[mesh.parent_cells]"
            )
        return values[cells] if ancestors is None else values[ancestors[cells]]

    def _by_region(self, mesh: MeshData, ancestors: Array | None) -> Array:
        xp = mesh.cells.backend.xp
        values = xp.zeros((len(mesh.cells), 3))
        for name, source in self._given.items():
            cells = xp.flatnonzero(mesh.named_region(name))
            if len(cells) == 0:
                continue
            part = source.entries(mesh, ancestors, cells)
            if part.shape[1] == 1:
                part = xp.concat([part, 0 * part, part], axis=1)
            clash = (values[cells, 0] > 0) & xp.any(values[cells] != part, axis=1)
            if bool(xp.any(clash)):
                cell = int(cells[xp.argmax(clash)])
                raise GpuvemError(f"cell {cell} lies in {name!r} and in another region with a different kappa")
            values[cells] = part
        if not bool(xp.all(values[:, 0] > 0)):
            raise GpuvemError(f"cell {int(xp.argmin(values[:, 0]))} lies in none of the regions that kappa names")
        return values

    def _at_centroids(self, cells: Cells, chosen: Array | slice) -> Array:
        xp = cells.backend.xp
        centroids = cells.centroids[chosen]
        values = self._evaluate(centroids)
        if not self._warned:
            for corner in (0, 1, 2):
                vertices = cells.points[cells.vertices[cells.offsets[:-1][chosen] + corner]]
                other = self._evaluate(0.3 * centroids + 0.7 * vertices)
                if bool(xp.any(xp.abs(other - values) > 1e-9 * values[:, :1])):
                    self._warned = True
                    warn(
                        f"{self._label} varies inside cells but is sampled at their centroids: "
                        "the energy error then falls like h at best, and estimates refer to the sampled kappa"
                    )
                    break
        return values

    def _evaluate(self, points: Array) -> Array:
        xp = namespace(points)
        field = self._given
        x, y = points[:, 0], points[:, 1]
        result = field.raw(x, y)
        shape = getattr(result, "shape", None)
        if shape == (2, 2, 2):  # two points leave the layout open; one point shows it
            return xp.concat([self._evaluate(points[:1]), self._evaluate(points[1:])])
        if shape == (len(x), 2, 2):
            result = result.transpose(1, 2, 0)
        if isinstance(result, list | tuple) or (shape is not None and len(shape) > 1):
            if len(result) != 2 or any(not hasattr(row, "__len__") or len(row) != 2 for row in result):
                raise GpuvemError(f"{self._label} must return a number a point, or [[kxx, kxy], [kxy, kyy]]")
            entries = [field.checked(entry, x, y) for row in result for entry in row]
            return self._checked(xp.stack(entries, axis=1).reshape(-1, 2, 2))
        return self._checked(field.checked(result, x, y))

    def _checked(self, values: Array) -> Array:
        xp = backend_of(values).xp
        flat = values.reshape(len(values), 1 if values.ndim == 1 else 4)

        def require(sound: Array, demand: str) -> None:
            if not bool(xp.all(sound)):
                at = int(xp.argmin(sound))
                place = f" in cell {at}" if len(values) > 1 else ""
                raise GpuvemError(f"{self._label} must be {demand}, but is {to_numpy(values[at]).tolist()}{place}")

        require(xp.all(xp.isfinite(flat), axis=1), "finite, with no NaN")
        if values.ndim == 1:
            require(values > 0, "positive")
            return flat
        xx, xy, yx, yy = flat.T
        require(xp.abs(xy - yx) <= 1e-12 * xp.abs(xx + yy), "symmetric")
        require((xx > 0) & (yy > 0) & (xp.abs(xy) < xp.sqrt(xp.abs(xx)) * xp.sqrt(xp.abs(yy))), "positive definite")
        return xp.stack([xx, (xy + yx) / 2, yy], axis=1)
