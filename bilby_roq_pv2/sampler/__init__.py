"""A bilby sampler whose Markov chains are compiled, and fast post-processing."""
