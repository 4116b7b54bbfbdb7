"""What `analyse` found, and its figures in words."""

import dataclasses
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from bilby.core.result import Result
from numpy.typing import ArrayLike

from bilby_roq_pv2.page import Interval
from bilby_roq_pv2.study.candidate.checks import Check
from bilby_roq_pv2.study.candidate.plan import Choice

__all__ = ["Findings"]

LIGHT = 3.0  # solar masses; no neutron star is heavier


@dataclasses.dataclass(frozen=True)
class Findings:
    """What `analyse` found.

    ``result`` is bilby's, whose posterior also has ``network_matched_filter_snr``. ``checks`` has
    each self-check's ``name``, ``passed`` and ``finding``, and ``choices`` each choice's ``name``,
    ``value``, ``reason`` and ``flag``. ``sky_areas`` has the square degrees that hold 50 and 90%.
    ``files`` has the paths of the ``page``, ``result``, ``sky map``, ``prior`` and ``settings``.
    """

    result: Result
    checks: list[Check]
    choices: list[Choice]
    sky_areas: dict[int, float]
    files: dict[str, Path]

    @property
    def has_signal(self) -> bool:
        return self.checks[0].passed

    @property
    def warnings(self) -> list[str]:
        """What the failed checks found."""
        return [check.finding for check in self.checks if not check.passed]

    @property
    def chances_of_light_bodies(self) -> tuple[float, float]:
        """That the heavier body, and that the lighter, is under 3 M☉ in the source frame."""
        masses = self.result.posterior[["mass_1_source", "mass_2_source"]].to_numpy()
        lighter, heavier = np.mean(np.sort(masses) < LIGHT, axis=0).tolist()
        return heavier, lighter


class Quantity(NamedTuple):
    """A column of the posterior, as a reader knows it."""

    column: str
    words: str
    unit: str = ""


HEADLINES = (
    Quantity("mass_1_source", "heavier mass", "M☉"),
    Quantity("mass_2_source", "lighter mass", "M☉"),
    Quantity("chi_eff", "effective spin"),
    Quantity("luminosity_distance", "distance", "Mpc"),
    Quantity("network_matched_filter_snr", "network SNR"),
)


def interval(samples: ArrayLike, unit: str = "") -> Interval:
    """The median, and how far the 5% and 95% points are from it, to two digits of those."""
    low, median, high = np.quantile(np.asarray(samples), [0.05, 0.5, 0.95])
    if high - low <= 1e-12 * abs(median):
        return Interval(_signed(f"{median:.6g}"), "", "", unit)
    digits = 1 - math.floor(math.log10((high - low) / 2))

    def rounded(value: float) -> str:
        return _signed(f"{round(value, digits) + 0.0:.{max(digits, 0)}f}")

    return Interval(
        rounded(median), f"+{rounded(high - median)}", f"−{rounded(median - low)}", unit
    )


def _signed(text: str) -> str:
    return text.replace("-", "−")


def area_text(square_degrees: float) -> str:
    """To two digits, which is all that a few thousand samples give."""
    return f"{float(f'{square_degrees:.2g}'):,g}"


def chance_text(chance: float) -> str:
    """Never 0 or 100%, which samples cannot show."""
    return "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"
