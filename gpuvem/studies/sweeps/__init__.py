"""Families of studies, spread over processes or a cluster."""
