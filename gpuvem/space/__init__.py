"""A mesh with degrees: batches, numbering, functions and integration. Nothing here knows a problem or a solver."""
