"""Pictures. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuvem._errors import GpuvemError, check_choice, check_type
from gpuvem._facade import inner, wrap
from gpuvem.backend import HOST, to_numpy
from gpuvem.estimators.estimate import Estimate
from gpuvem.mesh.mesh import Mesh
from gpuvem.mesh.sampling import subdivide
from gpuvem.methods.solutions import MixedSolution, fields_of
from gpuvem.methods.user_space import Function
from gpuvem.studies.history import History
from gpuvem.studies.rows import QUANTITIES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "degrees", "indicators", "mesh", "solution"]

_TRIANGLES = 60_000  # about as many as a picture can show
_OUTLINED_CELLS = 5_000


def mesh(mesh: Mesh, ax: Axes | None = None) -> Axes:
    """The edges of the mesh.

    Parameters
    ----------
    mesh : Mesh
    ax : matplotlib axes, optional
        Where to draw. They are returned; by default a new figure is made.
    """
    check_type("mesh", mesh, Mesh)
    ax = _map_axes(ax)
    segments = np.full((mesh.n_edges, 3, 2), np.nan)  # one broken line draws far faster than many
    segments[:, :2] = mesh.points[inner(mesh).host.edges.ends]
    width = float(np.clip(25 / np.sqrt(mesh.n_cells), 0.1, 0.7))
    for part in np.array_split(segments, len(segments) // 20_000 + 1):
        ax.plot(*part.reshape(-1, 2).T, color="black", linewidth=width)
    return ax


def solution(u: Function | MixedSolution, ax: Axes | None = None) -> Axes:
    """Π∇u in colour; for a mixed solution, the size of the flux.

    Parameters
    ----------
    u : Solution, MixedSolution or Function
    ax : matplotlib axes, optional
        Where to draw. They are returned; by default a new figure is made.
    """
    from matplotlib.tri import Triangulation

    _check_solution(u)
    cells = inner(u.mesh).host.cells
    room = int(np.sqrt(_TRIANGLES / (len(cells.vertices) - 2 * len(cells))))
    parts = subdivide(cells, max(1, min(room, 2 * int(u.degrees.max()))))
    name = "u" if isinstance(u, Function) else "flux"
    values = fields_of(u)[name].sample(parts)
    ax = _map_axes(ax)
    colours = values[0] if name == "u" else np.hypot(*values)
    image = ax.tripcolor(Triangulation(parts.x, parts.y, parts.triangles), colours, shading="gouraud", rasterized=True)
    ax.figure.colorbar(image, ax=ax, label="u" if name == "u" else "|σ|")
    return ax


def indicators(estimate: Estimate, ax: Axes | None = None) -> Axes:
    """Each cell's error indicator, on a logarithmic scale.

    Parameters
    ----------
    estimate : Estimate
    ax : matplotlib axes, optional
        Where to draw. They are returned; by default a new figure is made.
    """
    from matplotlib.colors import LogNorm

    check_type("estimate", estimate, Estimate)
    values = to_numpy(estimate.cells)
    highest = values.max() or 1.0
    lowest = min(max(values.min(), 1e-8 * highest), highest / 2)
    ax, image = _fill(
        wrap(Mesh, inner(estimate).solution.loop.space.mesh),
        np.maximum(values, lowest),
        ax,
        "magma",
        LogNorm(lowest, highest),
    )
    ax.figure.colorbar(image, ax=ax, label=f"{estimate.name} indicator")
    return ax


def degrees(u: Function | MixedSolution, ax: Axes | None = None) -> Axes:
    """The mesh, coloured by degree.

    Parameters
    ----------
    u : Solution, MixedSolution or Function
    ax : matplotlib axes, optional
        Where to draw. They are returned; by default a new figure is made.
    """
    from matplotlib.colors import BoundaryNorm

    _check_solution(u)
    steps = np.arange(1, max(int(u.degrees.max()), 2) + 1)
    ax, image = _fill(u.mesh, u.degrees, ax, "Spectral_r", BoundaryNorm(np.r_[0, steps] + 0.5, 256))
    ax.figure.colorbar(image, ax=ax, label="degree", ticks=steps).minorticks_off()
    return ax


def convergence(history: History, ax: Axes | None = None, quantities: Sequence[str] | None = None) -> Axes:
    """Errors and estimates against the unknowns, with a slope triangle for the last rate of each error.

    By default a sweep shows one quantity for each run, and any other history all that it has.

    Parameters
    ----------
    history : History
    ax : matplotlib axes, optional
        Where to draw. They are returned; by default a new figure is made.
    quantities : list of str, optional
        Keys of the rows, such as "energy_error" or an estimator's name.
    """
    check_type("history", history, History)
    runs: dict[str, list[dict[str, Any]]] = {}
    for row in history.rows:
        runs.setdefault(row.get("label", ""), []).append(row)
    wanted = [quantities] if isinstance(quantities, str) else quantities
    for name in wanted or ():
        check_choice("a quantity", name, QUANTITIES)
    ax, lines, labels = _new_axes(ax), [], []
    for label, rows in runs.items():
        known = [name for name in wanted or QUANTITIES if any(row.get(name) for row in rows)]
        for name in known[:1] if wanted is None and len(runs) > 1 else known:
            x, y = np.array([(row["n_dofs"], row[name]) for row in rows if row[name]]).T
            is_error = name.endswith("_error")
            lines += ax.loglog(x, y, "o-" if is_error else "x--", markersize=4)
            labels.append(", ".join(filter(None, (label, name.replace("_", " ")))).replace("$", r"\$"))
            rate = rows[-1]["rates"].get(name)
            if (is_error or name == known[0]) and len(x) > 1 and rate and rate > 0 and name not in rows[-1]["rounding"]:
                text = f"$h^{{{rate:.2f}}}$" if history.rates_against == "n_cells" else f"$N^{{-{rate:.2f}}}$"
                _slope_triangle(ax, x, y, text, lines[-1].get_color())
    ax.set_xlabel("unknowns $N$")
    ax.grid(True, alpha=0.3)
    if lines:
        ax.legend(lines, labels, fontsize="small")
    return ax


def _slope_triangle(ax: Axes, x: np.ndarray, y: np.ndarray, text: str, colour: Any) -> None:
    """Just below the curve's end, with the slope of its last step."""
    slope = np.log(y[-1] / y[-2]) / np.log(x[-1] / x[-2])
    left, low = x[-1] * (x[0] / x[-1]) ** 0.15, y[-1] * (y.min() / y.max()) ** 0.04 * 0.85
    high = low * (left / x[-1]) ** slope
    ax.plot([left, x[-1], left, left], [high, low, low, high], color=colour, linewidth=0.8)
    ax.annotate(
        text, (left, np.sqrt(low * high)), (-3, 0), textcoords="offset points", ha="right", va="center", color=colour
    )


def _check_solution(u: object) -> None:
    if not isinstance(u, Function | MixedSolution):
        raise GpuvemError(f"expected what solve or solve_mixed returns, not {type(u).__name__}")


def _new_axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot

    return matplotlib.pyplot.subplots(layout="constrained")[1]


def _map_axes(ax: Axes | None) -> Axes:
    ax = _new_axes(ax)
    ax.set_aspect("equal")
    return ax


def _fill(mesh: Mesh, values: np.ndarray, ax: Axes | None, colours: str, norm: Any) -> tuple[Axes, Any]:
    """One collection for each number of vertices, all on one colour scale."""
    from matplotlib.collections import PolyCollection

    ax, cells, outlined = _map_axes(ax), inner(mesh).host.cells, mesh.n_cells <= _OUTLINED_CELLS
    for size, ids in HOST.groups(cells.counts):
        polygons = cells.points[cells.vertices[cells.corners_of(ids, size)]]
        image = PolyCollection(polygons, array=values[ids], cmap=colours, norm=norm, rasterized=not outlined)
        image.set(edgecolor="black" if outlined else "none", linewidth=0.3, antialiased=outlined)
        ax.add_collection(image, autolim=False)
    ax.update_datalim([mesh.points.min(axis=0), mesh.points.max(axis=0)])
    ax.autoscale_view()
    return ax, image
