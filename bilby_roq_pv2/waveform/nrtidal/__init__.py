"""IMRPhenomPv2_NRTidal and IMRPhenomPv2_NRTidalv2: IMRPhenomPv2 with tides in its carrier."""
