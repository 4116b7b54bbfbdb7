"""IMRPhenomPv2, compiled and vectorised."""
