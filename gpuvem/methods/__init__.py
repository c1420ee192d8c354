"""The primal and the mixed method. Each is set up once for an operator, and then solves any number of loads."""
