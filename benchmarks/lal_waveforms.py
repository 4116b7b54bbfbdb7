"""LAL's waveforms through our likelihood, beside bilby's full and multiband ones.

All get the same data, prior draws and LAL, in interleaved rounds in one process. bilby's keep
their defaults, LAL's own multibanding among them, but the multiband one is told the highest mode.
"""

import argparse
import copy
import time

import bilby
import numpy as np
from bilby.gw import likelihood, source

from benchmarks import record
from benchmarks.cases import CASES, Case, make_data, make_generator, make_priors, prior_draws, rows
from bilby_roq_pv2 import PrecessingROQLikelihood

_HIGHEST_MODES = {"IMRPhenomXP": 2, "IMRPhenomXPHM": 4}
#: It costs LAL nothing, and has neither a native model nor a shipped basis.
_FLAGS = {"PhenomXPFinalSpinMod": 2}
_ROUNDS = 4
_SLOW_PEER = 10  # the full likelihood takes this many times fewer draws at 128 s


def measure(case: Case, approximant: str, draws: int) -> dict[str, float]:
    """Each likelihood's mean CPU seconds a call, on prior draws at the signal's distance."""
    (ifos, injection), priors = make_data(case), make_priors(case)

    def make(
        kind: type, model: object = source.lal_binary_black_hole, **options: int
    ) -> bilby.Likelihood:
        generator = make_generator(ifos, model, waveform_approximant=approximant, **_FLAGS)
        return kind(ifos, generator, priors=copy.copy(priors), **options)

    banded = (likelihood.MBGravitationalWaveTransient, source.binary_black_hole_frequency_sequence)
    likelihoods = {
        "ours": make(PrecessingROQLikelihood),
        "full": make(likelihood.GravitationalWaveTransient),
        "multiband": make(*banded, highest_mode=_HIGHEST_MODES[approximant]),
    }
    seconds: dict[str, list[float]] = {name: [] for name in likelihoods}
    for seed in range(_ROUNDS):
        points = rows(prior_draws(priors, draws // _ROUNDS, seed))
        for name, one in likelihoods.items():
            step = _SLOW_PEER if name == "full" and case.duration == 128 else 1
            for point in points[::step]:
                point = point | {"luminosity_distance": injection["luminosity_distance"]}
                before = time.process_time()
                if not np.isfinite(one.log_likelihood_ratio(point)):
                    raise RuntimeError("A timed call was not finite.")
                seconds[name].append(time.process_time() - before)
    return {name: float(np.mean(values)) for name, values in seconds.items()}


def _line(approximant: str, duration: int, options: argparse.Namespace) -> list[str]:
    found = measure(CASES[duration], approximant, options.draws // (4 if duration == 128 else 1))
    ratio = min(found["full"], found["multiband"]) / found["ours"]
    return [
        approximant,
        f"{duration} s",
        *(f"{1e3 * one:.3g}" for one in found.values()),
        f"**{ratio:.1f}**",
    ]


def main() -> None:
    parser = record.make_parser(__doc__)
    parser.add_argument("--durations", type=int, nargs="+", default=[4, 16, 128], choices=CASES)
    parser.add_argument("--draws", type=int, default=400, help="a quarter of them at 128 s")
    options = parser.parse_args()
    bilby.core.utils.logger.setLevel("ERROR")
    lines = [
        _line(name, seconds, options) for name in _HIGHEST_MODES for seconds in options.durations
    ]
    header = [
        "waveform",
        "data",
        "ours, ms",
        "bilby, full",
        "bilby, multiband",
        "the better of them / ours",
    ]
    blocks = {"through LAL": record.table(header, lines)}
    record.publish(blocks, options.outdir / "lal_waveforms.md", options.docs)


if __name__ == "__main__":
    main()
