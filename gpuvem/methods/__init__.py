"""A problem on a space: the terms of the equation, the primal and the mixed solve, and their solutions."""
