"""IMRPhenomD, the aligned-spin carrier of IMRPhenomPv2."""
