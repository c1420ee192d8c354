"""The numbers that `certify` puts in an interval."""

from gpuvem.problem.goals import Energy, Flux, Integral, Mean

__all__ = ["Energy", "Flux", "Integral", "Mean"]
