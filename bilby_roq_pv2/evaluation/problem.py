"""All that defines a likelihood, as plain data that pickles."""

import dataclasses
from collections.abc import Sequence

from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.evaluation.calibration import Spline
from bilby_roq_pv2.evaluation.geometry import Frame, Site
from bilby_roq_pv2.evaluation.records import BASIS
from bilby_roq_pv2.evaluation.response_curves import Curves
from bilby_roq_pv2.marginalization.distance import DistancePrior
from bilby_roq_pv2.marginalization.time import TimePrior
from bilby_roq_pv2.waveform.model import WaveformModel
from bilby_roq_pv2.weights.data import DetectorData
from bilby_roq_pv2.weights.roq import Weights
from bilby_roq_pv2.weights.time_grid import TimeGrid


@dataclasses.dataclass(frozen=True, eq=False)
class Detector:
    """A detector's data, place and calibration model."""

    data: DetectorData
    site: Site
    spline: Spline | None = None
    curves: Curves | None = None

    @property
    def band(self) -> tuple[float, float]:
        """In Hz."""
        return self.data.first_bin * self.data.spacing, (self.data.end_bin - 1) * self.data.spacing


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An `Engine` is rebuilt from it in each process."""

    detectors: tuple[Detector, ...]
    model: WaveformModel
    weights: Weights  # with no patches, every call takes the lattice
    domain: Domain  # the prior's: the fallback is fastest inside it
    frame: Frame
    reference_frequency: float  # Hz
    waveform_band: tuple[float, float]  # a waveform that ends below it is an error, as in LAL
    marginalise_phase: bool = False
    distance_prior: DistancePrior | None = None
    time_prior: TimePrior | None = None
    marginalise_curves: bool = False
    precision: str = "single"
    route: int = BASIS

    @property
    def time_grid(self) -> TimeGrid:
        return self.weights.time_grid

    @property
    def spline_names(self) -> tuple[str, ...]:
        """The calibration splines' parameters."""
        return tuple(name for one in self.detectors if one.spline for name in one.spline.names)

    @property
    def curve_counts(self) -> dict[str, int]:
        """The parameters that each name a response curve, and how many curves each has."""
        curves = [one.curves for one in self.detectors if one.curves]
        return {one.index_name: len(one.values) for one in curves}

    def missing(self, names: Sequence[str], marginalise_time: bool = True) -> list[str]:
        """Which parameters, other than the source's, are needed beside these."""
        given = set(names)
        needed = ["psi", *self.spline_names]
        if self.frame.rotation is None or not {"zenith", "azimuth"} <= given:
            in_sky_frame = self.frame.rotation is None or {"ra", "dec"} <= given
            needed += ["ra", "dec"] if in_sky_frame else ["zenith", "azimuth"]
        if not (marginalise_time and self.time_prior) and "geocent_time" not in given:
            needed.append(self.frame.time_name)
        return [name for name in needed if name not in given]
