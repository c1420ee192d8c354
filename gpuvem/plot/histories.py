"""Convergence plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpuvem._digits import certain_digits
from gpuvem._errors import check_choice, check_type
from gpuvem.plot.maps import new_axes
from gpuvem.studies.history import History
from gpuvem.studies.rows import QUANTITIES, Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Shares of the plot: a triangle's width, the room for its label, and how far it keeps from any line.
_WIDTH = 0.13
_LABEL_WIDTH = 0.13
_LABEL_HEIGHT = 0.05
_CLEARANCE = 0.015
_TITLES = {"l2_error": "L² error", "width": "width of the interval"}


class _Slope(NamedTuple):
    curve: np.ndarray  # (2, points), in the coordinates in which the axes are linear
    text: str
    colour: Any


def convergence(
    history: History, ax: Axes | None = None, quantities: Sequence[str] | None = None, against: str | None = None
) -> Axes:
    """Errors and estimates against the unknowns, with a slope triangle for the last rate of each error.

    By default a sweep shows one quantity for each run, and any other history all that it has.
    With a goal, an inset shows the intervals closing.

    Parameters
    ----------
    history : History
    ax : matplotlib axes, optional
        Where to draw. They are returned; by default a new figure is made.
    quantities : list of str, optional
        Keys of the rows, such as "energy_error" or an estimator's name.
    against : "N" or "N^1/3", optional
        A logarithmic axis of the unknowns, or a linear one of their cube root. The second is the default for an
        adaptive run that raised the degree, whose exponential convergence is then a straight line.
    """
    check_type("history", history, History)
    if against is None:
        raised = history.rates_against == "n_dofs" and len({row["degree"] for row in history.rows}) > 1
        against = "N^1/3" if raised else "N"
    check_choice("against", against, ("N", "N^1/3"))
    is_root = against == "N^1/3"
    runs: dict[str, list[Row]] = {}
    for row in history.rows:
        runs.setdefault(row.get("label", ""), []).append(row)
    wanted = [quantities] if isinstance(quantities, str) else quantities
    for name in wanted or ():
        check_choice("a quantity", name, QUANTITIES)

    ax = new_axes(ax)
    lines, labels, curves, slopes = [], [], [], []
    for label, rows in runs.items():
        known = [name for name in wanted or QUANTITIES if any(row.get(name) for row in rows)]
        known.sort(key=lambda name: name != "width")
        for name in known[:1] if wanted is None and len(runs) > 1 else known:
            x, y = np.array([(row["n_dofs"], row[name]) for row in rows if row.get(name)]).T
            is_error = name.endswith("_error") or name == "width"
            draw = ax.semilogy if is_root else ax.loglog
            lines += draw(np.cbrt(x) if is_root else x, y, "o-" if is_error else "x--", markersize=4)
            labels.append(", ".join(filter(None, (label, _TITLES.get(name, name.replace("_", " "))))))
            curves.append(np.array([np.cbrt(x) if is_root else np.log(x), np.log(y)]))
            rate = rows[-1]["rates"].get(name)
            if (is_error or name == known[0]) and len(x) > 1 and rate and rate > 0 and name not in rows[-1]["rounding"]:
                text = f"$h^{{{rate:.2f}}}$" if history.rates_against == "n_cells" else f"$N^{{-{rate:.2f}}}$"
                slopes.append(_Slope(curves[-1], text, lines[-1].get_color()))
    if slopes:
        _draw_triangles(ax, slopes, curves, is_root)
    ax.set_xlabel("$N^{1/3}$, for $N$ unknowns" if is_root else "unknowns $N$")
    ax.grid(True, alpha=0.3)
    if has_inset := len(runs) == 1 and len(history.rows) > 1 and "lower" in history.rows[0] and "width" in known:
        _draw_intervals(ax.inset_axes((0.62, 0.62, 0.36, 0.3)), history.rows, is_root)
    if lines:
        ax.legend(
            lines,
            [label.replace("$", r"\$") for label in labels],
            fontsize="small",
            loc="lower left" if has_inset else "best",
        )
    return ax


def _draw_intervals(ax: Axes, rows: list[Row], is_root: bool) -> None:
    """Around the last one's middle, on a scale that is logarithmic down to its width."""
    n_dofs, lower, upper = np.array([(row["n_dofs"], row["lower"], row["upper"]) for row in rows]).T
    middle = (lower[-1] + upper[-1]) / 2
    x = np.cbrt(n_dofs) if is_root else n_dofs
    ax.fill_between(x, lower - middle, upper - middle, alpha=0.2)
    ax.vlines(x, lower - middle, upper - middle)
    ax.set_xscale("linear" if is_root else "log")
    ax.set_yscale("symlog", linthresh=rows[-1]["width"] or 1e-300)
    ax.set_yticks([(lower - middle).min(), 0, (upper - middle).max()])
    ax.yaxis.set_major_formatter("{x:.1g}")
    ax.tick_params(which="both", labelsize="x-small", bottom=False, labelbottom=False)
    ax.set_title(f"intervals, less {certain_digits(lower[-1], upper[-1]) or 'the last middle'}", fontsize="small")


def _draw_triangles(ax: Axes, slopes: list[_Slope], curves: list[np.ndarray], is_root: bool) -> None:
    """Each has the slope of its curve's last step, and lies below that curve, as near as there is room."""
    everything = np.concatenate(curves, axis=1)
    origin, extent = everything.min(axis=1, keepdims=True), np.ptp(everything, axis=1, keepdims=True)
    extent[extent == 0] = 1
    taken = np.concatenate([_along((curve - origin) / extent) for curve in curves], axis=1)
    for curve, text, colour in slopes:
        corners = _free_place((curve - origin) / extent, taken)
        left, middle = corners[0, 0], corners[1, :2].mean()
        label = np.array([[left - _LABEL_WIDTH, left], [middle, middle]])
        taken = np.concatenate([taken, _along(corners), _along(label)], axis=1)

        x, y = origin + extent * corners
        x, y = x if is_root else np.exp(x), np.exp(y)
        ax.plot(x, y, color=colour, linewidth=0.8)
        place = x[0], np.sqrt(y[0] * y[1])
        ax.annotate(text, place, (-3, 0), textcoords="offset points", ha="right", va="center", color=colour)


def _along(corners: np.ndarray) -> np.ndarray:
    """Close points on a broken line."""
    steps = np.linspace(0, corners.shape[1] - 1, 200 * corners.shape[1])
    return np.array([np.interp(steps, np.arange(len(own)), own) for own in corners])


def _free_place(curve: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """The corners of a triangle that, with its label, is clear of the `taken` points. Far enough down, all is."""
    slope = np.divide(*(curve[::-1, -1] - curve[::-1, -2]))
    rise = -slope * _WIDTH
    x, y = taken
    drop = 2 * _CLEARANCE
    while True:
        for right in curve[0].max() - np.array([0, 0.1, 0.2, 0.3]):
            left = right - _WIDTH
            low = np.interp(right, *curve[:, np.argsort(curve[0])]) - drop
            in_triangle = (x > left - _CLEARANCE) & (x < right + _CLEARANCE)
            in_triangle &= (y > low - _CLEARANCE) & (y < low + slope * (x - right) + _CLEARANCE)
            in_label = (x > left - _LABEL_WIDTH) & (x < left) & (abs(y - low - rise / 2) < _LABEL_HEIGHT)
            if not (in_triangle | in_label).any():
                return np.array([[left, left, right, left], [low + rise, low, low, low + rise]])
        drop += _CLEARANCE
