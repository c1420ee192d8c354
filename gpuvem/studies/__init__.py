"""Uniform studies, adaptivity, and their histories."""
