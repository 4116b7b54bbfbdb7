"""The names under which release 0.1 pickled its weights, as in bilby_pipe's data dumps."""

import sys

from bilby_roq_pv2.weights import roq, time_grid

sys.modules[f"{__name__}.weights"] = roq
sys.modules[f"{__name__}.time_grid"] = time_grid
