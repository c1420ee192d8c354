"""
A massive study
===============

A family of studies that survives interruptions: ``python massive_study.py LEVELS``

Run it again, with the same or more levels, and it goes on from what is finished.
With 9 levels the last meshes have 1.5 million cells.
"""

import sys

import gpuvem as gv

history = gv.sweep(
    meshes={"squares": gv.meshes.square(4), "voronoi": gv.meshes.square(4, cells="voronoi")},
    problems=gv.gallery.get("sine").problem,
    degrees=[1, 2],
    levels=int(sys.argv[1]) if len(sys.argv) > 1 else 3,
    estimators=["patch-residual"],
    out="massive_study",
    progress=True,
)
print(history)
history.to_latex("massive_study/table.tex")
gv.plot.convergence(history).figure.savefig("massive_study/convergence.png")
