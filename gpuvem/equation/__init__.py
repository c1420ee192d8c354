"""A problem on a space, in two parts: the operator, which is a list of terms, and the load."""
