"""Conforming fluxes near a primal solution: from vertex patches, and balanced exactly."""
