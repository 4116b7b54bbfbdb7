"""`analyse`: from the strain around one trigger to a posterior, a sky map and a page."""
