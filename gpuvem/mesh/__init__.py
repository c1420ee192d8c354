"""Meshes in flat arrays: checks, repair, refinement, triangulation and generators."""
