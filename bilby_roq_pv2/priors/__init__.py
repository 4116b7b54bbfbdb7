"""bilby's priors: reading them, drawing from them, compiling them, and their domain."""
