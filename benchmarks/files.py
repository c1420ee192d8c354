"""Reading and repairing at 100,000 and a million cells, evaluating at points, and drawing."""

import io
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from matplotlib.figure import Figure

import gpuvem as gv
from benchmarks.harness import Result, heading, line, medians, once, timed
from benchmarks.inputs import SINE, coarse_arrays
from gpuvem._facade import inner


def broken_mesh(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Quads, a third of them clockwise, and a ninth of them split without telling their neighbours."""
    points, quads = coarse_arrays("squares", n)
    chosen = (np.arange(len(quads)) % n % 3 == 1) & (np.arange(len(quads)) // n % 3 == 1)
    corners = quads[chosen]
    added = np.concatenate(
        [(points[corners] + points[np.roll(corners, -1, axis=1)]) / 2, points[corners].mean(axis=1, keepdims=True)],
        axis=1,
    )
    nine = np.c_[corners, len(points) + np.arange(5 * len(corners)).reshape(-1, 5)]
    quads = np.vstack([quads[~chosen], nine[:, [0, 4, 8, 7, 4, 1, 5, 8, 8, 5, 2, 6, 7, 8, 6, 3]].reshape(-1, 4)])
    quads[::3] = quads[::3, ::-1]
    return np.vstack([points, added.reshape(-1, 2)]), quads


def write_all(folder: Path, points: np.ndarray, quads: np.ndarray) -> list[Path]:
    def rows(array: np.ndarray, pattern: str) -> str:
        return (pattern + "\n") * len(array) % tuple(array.ravel().tolist())

    n, m, tagged = (len(points), len(quads), (np.c_[1 : len(points) + 1, points], np.c_[1 : len(quads) + 1, quads + 1]))
    xyz, faces = rows(points, "%.15g %.15g 0"), rows(quads, "4 %d %d %d %d")
    texts = {
        "off": f"OFF\n{n} {m} 0\n{xyz}{faces}",
        "obj": rows(points, "v %.15g %.15g 0") + rows(quads + 1, "f %d %d %d %d"),
        "typ2": f"vertices\n{n}\n{rows(points, '%.15g %.15g')}cells\n{m}\n{rows(quads + 1, '4 %d %d %d %d')}",
        "vtk": f"# vtk DataFile Version 2.0\nmesh\nASCII\nDATASET POLYDATA\n"
        f"POINTS {n} double\n{xyz}POLYGONS {m} {5 * m}\n{faces}",
        "msh": f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{n}\n{rows(tagged[0], '%d %.15g %.15g 0')}$EndNodes\n"
        f"$Elements\n{m}\n{rows(tagged[1], '%d 3 2 1 1 %d %d %d %d')}$EndElements\n",
    }
    for suffix, text in texts.items():
        (folder / f"mesh.{suffix}").write_text(text)
    scipy.io.savemat(folder / "mesh.mat", {"node": points, "elem": quads + 1})
    return sorted(folder.iterdir())


def read(path: str, n: int) -> Result:
    with warnings.catch_warnings(action="ignore"):
        mesh, result = timed(gv.read_mesh, path)
    assert len(inner(mesh).edges.boundary) == 4 * n
    return result


def reading() -> None:
    """Each file is read in a process of its own, and the two sizes take turns."""
    seconds: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        # 100,000 and a million cells after splitting
        files = [
            [(path, n) for path in write_all(Path(own), *broken_mesh(n))] for own, n in ((small, 273), (large, 867))
        ]
        for pair in zip(*files):
            runs = medians(3, *(partial(once, "files.read", path=str(path), n=n) for path, n in pair))
            seconds[pair[0][0].suffix] = [run["seconds"] for run in runs]
    heading("Read and repair", "100k cells, s", "1M cells, s", "ratio")
    for suffix, (small, large) in seconds.items():
        line(suffix, f"{small:.1f}", f"{large:.1f}", f"{large / small:.1f}")


def using() -> None:
    u = gv.solve(gv.Mesh(*coarse_arrays("quads", 317)), SINE, 2)
    estimate = gv.estimate(u, "residual")
    heading("On 100k cells, p = 2", "s")
    line(
        "u(x, y) at a million points, index included",
        f"{timed(u, *np.random.default_rng(0).random((2, 10**6)))[1]['seconds']:.1f}",
    )
    for name, subject in (("mesh", u.mesh), ("solution", u), ("indicators", estimate), ("degrees", u)):

        def draw(name: str = name, subject: object = subject) -> None:
            getattr(gv.plot, name)(subject, Figure().subplots()).figure.savefig(io.BytesIO())

        line(f"plot.{name}, to PNG", f"{timed(draw)[1]['seconds']:.1f}")


if __name__ == "__main__":
    reading()
    using()
