"""A posteriori error estimators, one a file."""
