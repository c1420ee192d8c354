"""From a batch of polygons to dense arrays, in the array API alone. No mesh, no numbering."""
