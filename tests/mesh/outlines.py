"""Seeded outlines with holes, regions and curves, as surveys bring them."""

import numpy as np
import shapely

UTM = np.array([512_345.678, 5_412_345.678])


def coast(random, n_vertices, roughness=0.8):
    """Star-shaped, with bays at every scale."""
    angles = np.sort(random.uniform(0, 2 * np.pi, n_vertices) + 2 * np.pi * np.arange(n_vertices)) / n_vertices
    waves = np.arange(1, n_vertices // 2 + 1)[:, None]
    radii = np.exp(
        0.2 * (np.cos(waves * angles + random.uniform(0, 7, waves.shape)) / waves ** (2 - roughness)).sum(axis=0)
    )
    return radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]


def channels(random):
    """Two basins and a dead end, joined by channels that are far narrower than a cell."""
    width = 10 ** random.uniform(-4, -1.5)
    parts = [shapely.box(-1, -0.6, 0.3, 0.6), shapely.Point(1.3, 0.2).buffer(0.4, 4)]
    paths = [(0, 0), (0.6, 0.3), (1.3, 0.2)], [(-0.5, 0), (-0.4, 1.2), (0.5, 1.1)]
    return shapely.union_all([*parts, *(shapely.LineString(path).buffer(width, 2) for path in paths)])


def survey(seed):
    """The arguments of `meshes.polygon`, and the domain."""
    random = np.random.default_rng(seed)
    outline = channels(random) if seed % 4 == 3 else shapely.Polygon(coast(random, int(random.choice([4, 9, 60, 600]))))
    holes = [
        shapely.Point(-0.2, 0.2).buffer(10 ** random.uniform(-3, -1), 3),
        shapely.box(0.05, -0.3, 0.05 + 10 ** random.uniform(-5, -1), -0.1),
    ]
    holes = [hole for hole in holes[: seed % 3] if outline.contains_properly(hole)]
    regions = {
        "west": shapely.Polygon([(-9, -9), (0.7, -9), (-0.9, 9), (-9, 9)]),
        "lens": shapely.Point(0.15, 0.1).buffer(10 ** random.uniform(-2.5, -1), 4),
    }
    regions["west"] = regions["west"].intersection(outline) if seed % 5 == 0 else regions["west"]
    curves = {
        "river": shapely.LineString(np.c_[np.linspace(-3, 0.2, 12), random.uniform(-0.1, 0.1, 12)]),
        "pile": shapely.LineString([(-0.3, -0.2), (-0.3 + 10 ** random.uniform(-2, -0.3), -0.25)]),
    }
    scale, origin = (3000, UTM) if seed % 2 else (1, 0)

    def placed(geometry):
        return shapely.transform(geometry, lambda points: scale * points + origin)

    arguments = {
        "outline": placed(outline),
        "n_cells": int(10 ** random.uniform(0, 2.7)),
        "holes": [*map(placed, holes)],
        "seed": seed,
    }
    if seed % 7 > 1:
        arguments |= {
            key: {name: placed(own) for name, own in named.items()}
            for key, named in (("regions", regions), ("curves", curves))
        }
    if seed % 5 == 1:
        arguments["size"] = lambda x, y: 0.02 + np.hypot(*((np.c_[x, y] - origin) / scale).T)
    return arguments, placed(shapely.difference(outline, shapely.union_all(holes)) if holes else outline)
