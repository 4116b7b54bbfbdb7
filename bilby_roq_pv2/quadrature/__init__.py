"""Weights from data, and the compiled sums that turn parameters into a likelihood."""
