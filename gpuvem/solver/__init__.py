"""Which solver, which levels and which smoother: a plan, and what is built from it."""
