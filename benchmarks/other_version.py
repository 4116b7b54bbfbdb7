"""This checkout beside another, such as the last release: its values, a call and the first compile.

Each runs in a process of its own, from an empty cache, and they take turns on the same draws.
"""

import contextlib
import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.cases import CASES, make_data, make_generator, make_priors, prior_draws, rows

_ROUNDS, _DRAWS = 60, 4000
_kept: dict[str, object] = {}


def _start(checkout: Path, cache: str) -> None:
    sys.path.insert(0, str(checkout))
    os.environ["BILBY_ROQ_PV2_CACHE"] = cache


def _build(duration: int, checkout: Path) -> float:
    """CPU seconds for the import, the construction and a first call."""
    import bilby

    bilby.core.utils.logger.setLevel("ERROR")
    (ifos, injection), priors = make_data(CASES[duration]), make_priors(CASES[duration])
    before = time.process_time()
    import bilby_roq_pv2

    assert Path(bilby_roq_pv2.__file__).is_relative_to(checkout)
    ours = bilby_roq_pv2.PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors.copy())
    ours.log_likelihood_ratio(injection)
    seconds = time.process_time() - before
    draws = prior_draws(priors, _DRAWS, 1) | {
        "luminosity_distance": np.full(_DRAWS, injection["luminosity_distance"])
    }
    _kept.update(likelihood=ours, points=[injection, *rows(draws)])
    return seconds


def _round() -> tuple[float, list[float], float]:
    """CPU seconds a call, the values, and the share of the calls that the basis served."""
    likelihood, points = _kept["likelihood"], _kept["points"]
    before = time.process_time()
    values = [likelihood.log_likelihood_ratio(point) for point in points]
    seconds = (time.process_time() - before) / len(points)
    return seconds, values, likelihood.counts["roq"] / sum(likelihood.counts.values())


def main() -> None:
    from benchmarks import record  # it imports the package, which the workers must not yet do

    parser = record.make_parser(__doc__)
    parser.add_argument("other", type=Path, help="the other checkout's top folder")
    parser.add_argument("--durations", type=int, nargs="+", default=[4, 128], choices=CASES)
    options = parser.parse_args()
    checkouts, lines = (Path(__file__).parents[1].resolve(), options.other.resolve()), []
    with contextlib.ExitStack() as stack:
        pools = []
        for checkout in checkouts:
            cache = stack.enter_context(tempfile.TemporaryDirectory())
            context = multiprocessing.get_context("spawn")
            pools.append(
                stack.enter_context(ProcessPoolExecutor(1, context, _start, (checkout, cache)))
            )
        for duration in options.durations:
            building = [
                pool.submit(_build, duration, at) for pool, at in zip(pools, checkouts, strict=True)
            ]
            built = [one.result() for one in building]
            rounds = [[pool.submit(_round).result() for pool in pools] for _ in range(_ROUNDS)]
            seconds = np.array([[one[0] for one in pair] for pair in rounds])
            ours, theirs = (np.array(one[1]) for one in rounds[-1])
            shares = np.abs(ours - theirs) / (0.01 + 1e-4 * (theirs.max() - theirs))
            lines.append(
                [
                    f"{duration} s" + ", with the compile" * (not lines),
                    "{:.1f} / {:.1f}".format(*built),
                    "{:.2f} / {:.2f}".format(*np.median(seconds, axis=0) * 1e6),
                    f"{np.median(seconds[:, 0] / seconds[:, 1]):.3f}",
                    f"{rounds[-1][0][2]:.2%} / {rounds[-1][1][2]:.2%}",
                    f"{np.median(shares):.1g}, {shares.max():.1g}",
                ]
            )
    header = ["this / the other", "construction, s", "a call, µs", "ratio", "on the basis"]
    print(record.table([*header, "ΔlnL over the tolerance: median, largest"], lines))


if __name__ == "__main__":
    main()
