"""Choosing a basis for the priors, or building one on demand."""
