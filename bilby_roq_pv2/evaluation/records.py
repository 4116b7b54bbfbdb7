"""The records that the compiled likelihood reads and writes. ``i8`` addresses are marked."""

import numpy as np

from bilby_roq_pv2.domain import BOUNDS
from bilby_roq_pv2.evaluation.calibration import SPLINE
from bilby_roq_pv2.evaluation.geometry import FRAME, SITE
from bilby_roq_pv2.evaluation.layout import LAYOUT
from bilby_roq_pv2.marginalization.distance import MARGINS
from bilby_roq_pv2.marginalization.time import TIMES

#: Blocks of frequencies whose waveform is held at once; it stays in the first-level cache.
BLOCKS_AT_ONCE = 32

#: A run of frequencies, and each detector's weights on it.
RUN = np.dtype(
    [
        ("blocks", "i8"),
        ("frequencies", "i8"),  # address of a frequency table
        ("linear", "i8"),  # address of each detector's address of linear weights, or 0
        ("quadratic", "i8"),  # likewise
    ]
)
PATCH = np.dtype([("bounds", BOUNDS), ("linear", RUN), ("quadratic", RUN)])
BAND = np.dtype(
    [
        ("exact", RUN),
        ("lattice", RUN),  # no blocks if the band is not compressed
        ("low", "f8"),  # Hz, with the lattice's reach
        ("high", "f8"),
        ("step", "f8"),  # of the lattice, in Hz
        ("centre", "f8"),  # of the span of arrival times, in seconds
        ("half_span", "f8"),
        ("weight", "f8"),  # the root of the share of a chirp's SNR² in one lattice step
    ]
)
#: What one call finds for one detector.
RESPONSE = np.dtype(
    [
        ("d_inner_h", "c16"),
        ("h_inner_h", "f8"),
        ("log_likelihood", "f8"),  # only if the context asks for details
        ("pattern", "c16"),  # F+ + i F×, for LAL's polarisations
        ("arrival", "f8"),  # seconds from the time grid's origin
        ("drift", "f8"),  # d(arrival)/d(time parameter) − 1
    ]
)
DETECTOR = np.dtype([("site", SITE), ("spline", SPLINE), ("unit", "f8"), ("found", RESPONSE)])
#: What one call finds overall.
OUTCOME = np.dtype(
    [
        ("patch", "i8"),  # −1 for the fallback
        ("distance", "f8"),  # at which the inner products hold, in Mpc
        ("time", "f8"),  # drawn from the posterior, in seconds from the origin
        ("curve", "i8"),  # a response curve, drawn likewise
    ]
)
#: For a time series without ROQ weights; see `time_grid`.
SPREAD = np.dtype(
    [
        ("size", "i8"),
        ("spectrum", "i8"),  # address: (detector, real or imaginary, size + LANES) workspace
        ("kernel", "i8"),  # address: (offset, lane)
        ("twiddles", "i8"),  # address
        ("unspread", "i8"),  # address
    ]
)
CONTEXT = np.dtype(
    [
        ("layout", LAYOUT),
        ("frame", FRAME),
        ("margins", MARGINS),
        ("times", TIMES),
        ("spread", SPREAD),
        ("values", "i8"),  # how many
        ("reference_root", "f8"),  # of the reference frequency
        ("log_reference_root", "f8"),
        ("lowest_frequency", "f8"),
        ("highest_frequency", "f8"),
        ("rate", "f8"),  # of the time grid
        ("half_rows", "i8"),
        ("detector_count", "i8"),
        ("detectors", "i8"),  # address
        ("patch_count", "i8"),
        ("patches", "i8"),  # address
        ("band_count", "i8"),
        ("bands", "i8"),  # address
        ("edges", "i8"),  # address: a frequency table of the bands' edges
        ("edge_times", "i8"),  # address: workspace
        ("polarisations", "i8"),  # address: workspace (block, h+ or h×, real or imaginary, lane)
        ("strain", "i8"),  # address: workspace (block, real or imaginary, lane)
        ("counts", "i8"),  # address
        ("details", "i8"),  # whether to find each detector's own lnL
        ("uniform", "f8"),  # the random number for a time draw; negative for none
        ("outcome", OUTCOME),
    ]
)
