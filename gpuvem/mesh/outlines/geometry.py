"""A user's outline, holes, regions and curves: checked, and cut into segments that meet only at their ends."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from gpuvem._errors import GpuvemError
from gpuvem._lazy import lazy
from gpuvem.mesh.building import checked_name

OUTLINE = "outline"
_SAME_PLACE = 1e-10  # of the width: a vertex so close to a line lies on it


@dataclass(frozen=True)
class Geometry:
    """In coordinates from `origin`, which keep their digits where the user's are large."""

    origin: np.ndarray
    domain: shapely.Geometry
    lines: dict[str, shapely.Geometry]  # the outline, the holes' rims and the curves
    regions: dict[str, shapely.Geometry]

    @lazy
    def width(self) -> float:
        left, low, right, high = self.domain.bounds
        return max(right - left, high - low)

    @property
    def tolerance(self) -> float:
        return _SAME_PLACE * self.width + 8 * float(np.spacing(abs(self.origin).max()))

    @lazy
    def segments(self) -> np.ndarray:
        """All that the mesh must follow, `(segments, 2, 2)`."""
        rims = segments_of(self.domain.boundary)
        others = [*(own.boundary for own in self.regions.values()), *self.lines.values()]
        lines = shapely.linestrings(np.concatenate([rims, *map(segments_of, others)]))
        # Lines that were meant to coincide or to meet do so only up to rounding, until they share their vertices.
        vertices = shapely.get_coordinates(lines)
        kept = _first_of_each(vertices, self.tolerance)
        lines = shapely.linestrings(vertices[kept].reshape(-1, 2, 2))
        points = shapely.points(vertices[np.unique(kept)])
        which, near = shapely.STRtree(points).query(lines, "dwithin", self.tolerance)
        lines = shapely.snap(lines, shapely.multipoints(points[near], indices=which), self.tolerance)
        segments = segments_of(shapely.union_all(lines))
        middles = shapely.points(segments.mean(axis=1))
        return segments[shapely.dwithin(self.domain, middles, self.tolerance)]

    @lazy
    def tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.linestrings(self.segments))

    def place(self, point: Any) -> str:
        x, y = self.origin + point
        return f"({x:.10g}, {y:.10g})"


def segments_of(geometry: Any) -> np.ndarray:
    """Of lines or rings, `(segments, 2, 2)`."""
    points, lines = shapely.get_coordinates(shapely.get_parts(geometry), return_index=True)
    is_step = (lines[1:] == lines[:-1]) & (points[1:] != points[:-1]).any(axis=1)
    return np.stack([points[:-1][is_step], points[1:][is_step]], axis=1)


def _first_of_each(points: np.ndarray, distance: float) -> np.ndarray:
    """For each point, the first one within that distance."""
    own, others = shapely.STRtree(shapely.points(points)).query(shapely.points(points), "dwithin", distance)
    first = np.arange(len(points))
    np.minimum.at(first, own, others)
    return first[first]


def checked_geometry(outline: Any, holes: Any, regions: Any, curves: Any) -> Geometry:
    whole = _area("the outline", outline)
    parts = shapely.get_parts(whole)
    shells = shapely.polygons(shapely.get_exterior_ring(parts))
    rings = {
        f"hole_{k}": shapely.Polygon(ring)
        for k, ring in enumerate((ring for part in parts for ring in part.interiors), 1)
    }
    if not isinstance(holes, Mapping):
        holes = [holes] if isinstance(holes, shapely.Geometry) else () if holes is None else holes
        holes = {f"hole_{k}": hole for k, hole in enumerate(holes, len(rings) + 1)}
    holes = {checked_name(name): _area(f"the hole {name!r}", hole) for name, hole in holes.items()}
    _check_holes(whole, holes)
    regions = {name: _area(f"the region {name!r}", own) for name, own in _named("regions", regions).items()}
    curves = {name: _line(f"the curve {name!r}", own) for name, own in _named("curves", curves).items()}
    domain = shapely.difference(whole, shapely.union_all(list(holes.values()))) if holes else whole
    _check_not_pinched(domain)

    lines = {OUTLINE: shapely.multilinestrings(shapely.linestrings(segments_of(shapely.boundary(shells))))}
    for name, line in [*((name, hole.boundary) for name, hole in (*rings.items(), *holes.items())), *curves.items()]:
        if name in lines:
            raise GpuvemError(f"the name {name!r} is given to two of the outline, the holes and the curves")
        lines[name] = line
    for kind, named, measure in (("region", regions, shapely.area), ("curve", curves, shapely.length)):
        for name, own in named.items():
            if measure(
                shapely.intersection(own, domain.buffer(_SAME_PLACE * domain.length * (kind == "curve")))
            ) <= 1e-6 * measure(own):
                raise GpuvemError(
                    f"the {kind} {name!r} lies outside the domain, as at {_place(own.representative_point())}"
                )

    # Such a difference is exact, so the mesh gets the very corners that were given.
    low, high = np.reshape(domain.bounds, (2, 2))
    origin = np.where(np.minimum(abs(low), abs(high)) > 2 * (high - low), low, 0.0)

    def moved(own: shapely.Geometry) -> shapely.Geometry:
        own = shapely.transform(own, lambda points: points - origin)
        shapely.prepare(own)
        return own

    lines, regions = ({name: moved(own) for name, own in named.items()} for named in (lines, regions))
    return Geometry(origin, moved(domain), lines, regions)


def _named(argument: str, given: Any) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise GpuvemError(f"{argument} must be {{name: vertices or shapely geometry}}, not {type(given).__name__}")
    return {checked_name(name): own for name, own in (given or {}).items()}


def _vertices(label: str, given: Any, fewest: int) -> np.ndarray:
    try:
        points = np.array(given, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 2 or len(np.unique(points, axis=0)) < fewest:
        raise GpuvemError(f"{label} must be at least {fewest} distinct points (x, y), or shapely geometry")
    if not np.isfinite(points).all():
        raise GpuvemError(f"point {np.argmin(np.isfinite(points).all(axis=1))} of {label} is NaN or infinite")
    return points


def _area(label: str, given: Any) -> shapely.Geometry:
    if isinstance(given, shapely.LineString) and given.is_closed:
        given = shapely.get_coordinates(given)
    area = (
        shapely.force_2d(given) if isinstance(given, shapely.Geometry) else shapely.Polygon(_vertices(label, given, 3))
    )
    if not isinstance(area, shapely.Polygon | shapely.MultiPolygon) or area.is_empty:
        raise GpuvemError(f"{label} must be a polygon, not {'an empty' if area.is_empty else 'a'} {area.geom_type}")
    if not area.is_valid:
        cause, x, y = re.fullmatch(r"(.*)\[(\S+) (\S+)\]", shapely.is_valid_reason(area)).groups()  # type: ignore[union-attr]
        cause = "crosses or touches itself" if "intersection" in cause else f"is no valid polygon: {cause.lower()}"
        raise GpuvemError(f"{label} {cause} at ({float(x):.10g}, {float(y):.10g})")
    return area


def _line(label: str, given: Any) -> shapely.Geometry:
    line = (
        shapely.force_2d(given)
        if isinstance(given, shapely.Geometry)
        else shapely.LineString(_vertices(label, given, 2))
    )
    line = line.boundary if isinstance(line, shapely.Polygon | shapely.MultiPolygon) else line
    if not isinstance(line, shapely.LineString | shapely.MultiLineString) or not 0 < line.length < np.inf:
        raise GpuvemError(f"{label} must be a line of some length, not a {line.geom_type} of length {line.length:g}")
    return line


def _place(geometry: shapely.Geometry) -> str:
    x, y = shapely.get_coordinates(geometry)[0]
    return f"({x:.10g}, {y:.10g})"


def _check_holes(whole: shapely.Geometry, holes: dict[str, shapely.Geometry]) -> None:
    names, areas = list(holes), np.array(list(holes.values()), dtype=object)
    for name, hole in holes.items():
        if not whole.contains_properly(hole):
            meets = whole.boundary.intersection(hole.boundary)
            cause = "lies outside the outline," if meets.is_empty else "touches or reaches outside the outline"
            raise GpuvemError(f"the hole {name!r} {cause} at {_place(hole if meets.is_empty else meets)}")
    for one, other in shapely.STRtree(areas).query(areas, "intersects").T:
        if one < other:
            place = _place(shapely.intersection(areas[one], areas[other]))
            raise GpuvemError(f"the holes {names[one]!r} and {names[other]!r} meet at {place}; give their union")


def _check_not_pinched(domain: shapely.Geometry) -> None:
    rings = shapely.get_rings(shapely.get_parts(domain))
    for one, other in shapely.STRtree(rings).query(rings, "intersects").T:
        if one < other:
            place = _place(shapely.intersection(rings[one], rings[other]))
            raise GpuvemError(f"the outline and its holes touch at {place}; part them or join them there")
