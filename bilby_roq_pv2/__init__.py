"""A compiled reduced order quadrature likelihood for precessing binaries."""
