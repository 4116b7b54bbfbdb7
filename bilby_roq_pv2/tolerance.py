"""How closely we promise to agree with bilby's ordinary likelihood."""

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.parameters import Values

#: The network SNR to which a basis is certified, unless its certificate says otherwise.
CERTIFIED_SNR = 30.0
#: For each ``precision``, the network SNR to which the lattice holds the tolerance.
LOUDEST_SNR = {"single": 100.0, "double": 300.0}


@inline
def tolerance(log_likelihood: Values, best: Values) -> Values:
    """The largest |ΔlnL| that we accept, where the peak's lnL is ``best``."""
    return 0.01 + 1e-4 * np.maximum(best - log_likelihood, 0.0)
