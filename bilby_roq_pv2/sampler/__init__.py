"""A compiled walker inside dynesty, and fast post-processing."""
