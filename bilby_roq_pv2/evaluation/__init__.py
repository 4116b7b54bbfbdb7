"""The compiled call: geometry, calibration, the sums and the fallback."""
