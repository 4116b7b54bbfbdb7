"""Translation between bilby objects and the arrays that the rest of the package uses."""
