"""What bilby_pipe and ``run_sampler`` know, but do not pass to a likelihood."""
