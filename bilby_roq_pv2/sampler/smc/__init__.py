"""The sampler ``smc_roq``: sequential Monte Carlo with compiled moves."""
