"""IMRPhenomPv2 at given frequencies."""
