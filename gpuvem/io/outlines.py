"""Outlines, holes, regions and curves from GeoJSON and WKT files, for `meshes.polygon`."""

import json
import re
from collections.abc import Sequence
from typing import Any

import shapely
import shapely.geometry

from gpuvem._errors import GpuvemError, warn
from gpuvem._files import PathLike, as_path
from gpuvem.io.text import normalised

Feature = tuple[shapely.Geometry, dict[str, Any]]


def read_outline(path: PathLike) -> dict[str, Any]:
    """The arguments `outline`, `holes`, `regions` and `curves`. docs/formats.md says which feature is which."""
    try:
        text = normalised(as_path(path).read_bytes()).decode().strip()
        return _sorted(_from_geojson(json.loads(text)) if text.startswith("{") else _from_wkt(text))
    except OSError as error:
        raise GpuvemError(f"cannot read {path}: {error.strerror}") from error
    except GpuvemError as error:
        raise GpuvemError(f"{path}: {error}") from None
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, shapely.errors.ShapelyError) as error:
        raise GpuvemError(
            f"{path} is damaged, or is neither GeoJSON nor WKT ({type(error).__name__}: {error})"
        ) from error


def _from_geojson(record: dict[str, Any]) -> list[Feature]:
    if record["type"] == "FeatureCollection":
        return [feature for own in record["features"] for feature in _from_geojson(own)]
    geometry = record["geometry"] if record["type"] == "Feature" else record
    properties = {str(key).lower(): value for key, value in (record.get("properties") or {}).items()}
    return [] if geometry is None else [(own, properties) for own in _members(shapely.geometry.shape(geometry))]


def _from_wkt(text: str) -> list[Feature]:
    """One geometry, or several that each start a line."""
    records = re.split(r"(?i)\n\s*(?=(?:SRID=\d+;)?(?:MULTI|POLYGON|LINE|POINT|GEOMETRY))", text)
    if any(own.count("(") != own.count(")") for own in records):  # a collection over several lines
        records = [text]
    geometries = shapely.from_wkt([re.sub(r"(?i)^SRID=\d+;", "", own) for own in records])
    return [(own, {}) for geometry in geometries for own in _members(geometry)]


def _members(geometry: shapely.Geometry) -> list[shapely.Geometry]:
    if geometry.geom_type != "GeometryCollection":
        return [geometry]
    return [own for part in geometry.geoms for own in _members(part)]


def _sorted(features: list[Feature]) -> dict[str, Any]:
    areas, lines = ([own for own in features if shapely.get_dimensions(own[0]) == dimension] for dimension in (2, 1))
    if not areas:
        raise GpuvemError("it has no polygon for an outline")
    if n_points := len(features) - len(areas) - len(lines):
        warn(f"left out {n_points} features that are points")
    outlines = [own for own in areas if "outline" in (own[1].get("role"), own[1].get("name"))]
    outlines = outlines or [max(areas, key=lambda own: own[0].area)]
    others = [own for own in areas if not any(own is outline for outline in outlines)]
    return {
        "outline": _whole([geometry for geometry, _ in outlines]),
        "holes": _by_name("hole", [own for own in others if own[1].get("role") == "hole"], outlines),
        "regions": _by_name("region", [own for own in others if own[1].get("role") != "hole"]),
        "curves": _by_name("curve", lines),
    }


def _by_name(kind: str, features: list[Feature], outlines: Sequence[Feature] = ()) -> dict[str, shapely.Geometry]:
    """Features of one name are one geometry. Those with none are counted, after the outline's own holes."""
    first = 1 + sum(shapely.get_num_interior_rings(shapely.get_parts(own)).sum() for own, _ in outlines)
    named: dict[str, list[shapely.Geometry]] = {}
    for number, (geometry, properties) in enumerate(features, first):
        name = properties.get("name")
        named.setdefault(f"{kind}_{number}" if name in (None, "") else str(name), []).append(geometry)
    return {name: _whole(parts) for name, parts in named.items()}


def _whole(parts: list[shapely.Geometry]) -> shapely.Geometry:
    """Or a part that is not valid, for the mesher to say where."""
    faulty = [own for own in parts if not own.is_valid]
    return (faulty or parts)[0] if faulty or len(parts) == 1 else shapely.union_all(parts)
