"""A conforming potential and an equilibrated flux on the triangles of each cell, and the bound that they give."""
