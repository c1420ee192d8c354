"""Voronoi meshes of any outline: its geometry, the sites, the cut cells, and their mending. All on the host."""
