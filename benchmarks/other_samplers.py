"""What samplers that are not ours gain from our likelihood.

Each makes the first calls of a run, on one core, once with ours and once with bilby's full
likelihood. The time is all that it spends between the first call and the last.
"""

import tempfile
import time
from typing import Any

import bilby

from benchmarks import cases, record
from bilby_roq_pv2 import PrecessingROQLikelihood

OPTIONS: dict[str, dict[str, Any]] = {
    "bilby_mcmc": {"proposal_cycle": "gwA_noNFnoGMnoKD", "check_point_plot": False},
    "nessai": {"nlive": 500, "analytic_priors": True, "plot": False, "seed": 1},
}


class Enough(BaseException):
    """Not an ``Exception``, which a sampler might catch."""


def seconds_a_call(likelihood: Any, priors: Any, sampler: str, calls: int) -> float:
    times: list[float] = []
    call = likelihood.log_likelihood_ratio

    def counted(parameters: cases.Point | None = None) -> float:
        times.append(time.process_time())
        if len(times) > calls:
            raise Enough
        return call(parameters)

    likelihood.log_likelihood_ratio = counted
    bilby.core.utils.random.seed(1)
    with tempfile.TemporaryDirectory() as folder:
        try:
            bilby.run_sampler(
                likelihood, priors, sampler=sampler, outdir=folder, **OPTIONS[sampler]
            )
        except Enough:
            # The first calls are bilby's own trials, before the sampler is even imported.
            return (times[-1] - times[calls // 10]) / (calls - calls // 10)
    raise SystemExit(f"{sampler} ended before {calls} calls.")


def main() -> None:
    parser = record.make_parser(__doc__)
    parser.add_argument("--samplers", nargs="+", choices=OPTIONS, default=list(OPTIONS))
    parser.add_argument("--calls", type=int, default=8000)
    options = parser.parse_args()
    bilby.core.utils.logger.setLevel("ERROR")
    case, lines = cases.CASES[4], []
    ifos, _ = cases.make_data(case, snr=15)
    for sampler in options.samplers:
        costs = []
        for kind in (PrecessingROQLikelihood, bilby.gw.GravitationalWaveTransient):
            priors, generator = cases.make_priors(case), cases.make_generator(ifos)
            likelihood = kind(ifos, generator, priors=priors, phase_marginalization=True)
            costs.append(seconds_a_call(likelihood, priors, sampler, options.calls))
        ours, full = costs
        lines.append([sampler, f"{ours * 1e3:.2f}", f"{full * 1e3:.2f}", f"**{full / ours:.1f}**"])
    header = ["sampler", "with ours, ms a call", "with bilby's full likelihood", "gain"]
    blocks = {"other samplers": record.table(header, lines)}
    record.publish(blocks, options.outdir / "other_samplers.md", options.docs)


if __name__ == "__main__":
    main()
