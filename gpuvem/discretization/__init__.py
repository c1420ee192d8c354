"""Problem data, batches, numbering, the primal and mixed solves, and their errors."""
