"""A noise curve estimated from strain, and the band in which the strain holds its noise.

Half a minute of data gives each bin of Welch's estimate an error of a third. That would cost a
signal SNR and make the likelihood too sharp. So the broad noise is smoothed over neighbouring bins,
and only the lines keep their own values.
"""

import math

import numpy as np
from scipy import fft, ndimage

from bilby_roq_pv2.study.noise import Curve
from bilby_roq_pv2.study.strain import Strain, taper

LENGTH = 4.0  # s, of a piece. Pieces overlap by half.
_FEWEST_PIECES = 8
_REACH = 256.0  # s on each side of the trigger: the noise drifts
_MERGER = (-0.5, 0.2)  # s, in which a signal can be louder than the noise
_WIDTH = 0.06  # of a frequency, how far on each side the smoothing reaches
_LINE = 3.5  # standard errors above the smooth curve
_BUCKET = (60.0, 200.0)  # Hz, where no one filters
_STEP = 2 ** (1 / 6)
_FILTERED = 0.1


def raw_estimate(strain: Strain, trigger: float) -> tuple[Curve, int]:
    """The median over the pieces that miss the merger, and their number.

    A piece has the taper of an analysed segment, so that lines leak as far as they do there.
    """
    starts = np.arange(
        max(strain.start, trigger - _REACH),
        min(strain.end, trigger + _REACH) - LENGTH + 1e-6,
        LENGTH / 2,
    )
    starts = starts[(starts + LENGTH < trigger + _MERGER[0]) | (starts > trigger + _MERGER[1])]
    if len(starts) < _FEWEST_PIECES:
        raise ValueError(
            f"{strain.source} has {strain.end - strain.start:.0f} s of unbroken strain around the "
            f"trigger, too little to estimate the noise. Give {(_FEWEST_PIECES + 5) * LENGTH / 2:g}"
            " s or more, or a noise curve with --psd or --asd."
        )
    window = taper(round(LENGTH * strain.rate), LENGTH)
    powers = [np.abs(fft.rfft(strain.segment(start, LENGTH) * window)) ** 2 for start in starts]
    # The median of an exponential distribution is ln 2 times its mean.
    power = np.median(powers, axis=0) * 2 / (strain.rate * window @ window * math.log(2))
    return Curve(np.arange(len(power)) / LENGTH, power), len(starts)


def smoothed(raw: Curve, pieces: int, lowest: float, highest: float) -> Curve:
    """Over this band (Hz), and from its bins alone: the strain may be filtered outside."""
    band = slice(math.floor(lowest * LENGTH), math.ceil(highest * LENGTH) + 1)
    frequencies, logs = raw.frequencies[band], np.log(raw.power[band])
    # Knots a quarter of a window apart. A window is centred, so that a slope does not bias it.
    count = math.ceil(2 * math.log(frequencies[-1] / frequencies[0]) / _WIDTH) + 1
    knots = np.unique(np.geomspace(frequencies[2], frequencies[-3], count) * LENGTH // 1)
    knots = knots.astype(int) - band.start
    reaches = np.minimum(knots, len(logs) - 1 - knots)
    reaches = np.minimum(reaches, np.ceil(_WIDTH * LENGTH * frequencies[knots])).astype(int)
    knots, reaches = knots[reaches >= 2], reaches[reaches >= 2]
    medians = [np.median(logs[k - r : k + r + 1]) for k, r in zip(knots, reaches, strict=True)]
    broad = np.interp(np.arange(len(logs)), knots, medians)
    error = 1 / (math.log(2) * math.sqrt(pieces))  # of the logarithm of a median
    is_line = ndimage.binary_dilation(logs - broad > _LINE * error)
    # A line's skirts stand out only when several bins are taken together.
    skirts = ndimage.median_filter(logs - broad, 9, mode="mirror")
    broad += np.where(skirts > _LINE * error * 0.6, skirts, 0)
    return Curve(frequencies, np.exp(np.where(is_line, np.maximum(logs, broad), broad)))


def unfiltered_band(raw: Curve, lowest: float, highest: float) -> tuple[float, float]:
    """This band (Hz), less any end in which a filter has taken the noise away.

    A detector's noise rises on both sides of its best frequencies. Where a filter makes it fall,
    the likelihood would expect a signal to stand out most, though it was filtered away too.
    """
    ends = []
    for start, end in ((_BUCKET[0], lowest), (_BUCKET[1], highest)):
        start = min(max(start, lowest), highest)
        count = math.ceil(abs(math.log(end / start, _STEP)))
        edges = np.geomspace(start, end, count + 1)
        levels = np.array([_level(raw, *sorted(edges[i : i + 2])) for i in range(count)])
        falls = np.flatnonzero(levels < _FILTERED * np.maximum.accumulate(levels))
        # A filter bites before the noise turns down: stop two steps short of the last rise.
        rises = np.flatnonzero(np.diff(levels[: falls[0]], prepend=0) > 0) if len(falls) else None
        ends.append(end if rises is None else round(edges[max(rises[-1] - 1, 0)]))
    return float(ends[0]), float(ends[1])


def _level(raw: Curve, low: float, high: float) -> float:
    """A low quantile, which even a forest of lines leaves alone."""
    bins = slice(math.floor(low * LENGTH), math.ceil(high * LENGTH) + 1)
    return float(np.quantile(raw.power[bins], 0.25))
