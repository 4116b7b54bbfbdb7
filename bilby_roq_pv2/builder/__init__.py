"""Building and certifying bases."""
