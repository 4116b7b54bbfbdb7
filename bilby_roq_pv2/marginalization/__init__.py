"""The integrals of the likelihood over distance, phase and time."""
