"""Assembly and solution of sparse symmetric positive definite systems. Knows matrices only."""
