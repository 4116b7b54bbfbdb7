"""The native IMRPhenomXP and IMRPhenomXPHM beside bilby's full, multiband and ROQ likelihoods.

The likelihoods of a row get the same data and take turns, in one process, on fresh prior draws.
bilby's keep their defaults, LAL's own multibanding among them. Its ROQ has stand-in weights, on
only as many nodes as a basis needs for nine draws in ten, without calibration.
"""

import dataclasses

import bilby
from bilby.gw import likelihood, source

from benchmarks import cases, peers, record
from benchmarks.cases import CASES
from benchmarks.neutron_stars import seconds_a_call
from bilby_roq_pv2 import PrecessingROQLikelihood

#: The linear and quadratic nodes of bilby's ROQ.
_NODES = {
    ("IMRPhenomXP", 4): (200, 160),
    ("IMRPhenomXP", 16): (300, 220),
    ("IMRPhenomXPHM", 4): (320, 320),
    ("IMRPhenomXPHM", 16): (840, 980),
}
_PEERS = ("full", "multiband", "ROQ")


def measure(approximant: str, duration: int, draws: int) -> list[str]:
    """With bilby_pipe's prior for the duration."""
    linear, quadratic = _NODES[approximant, duration]
    case = dataclasses.replace(CASES[duration], linear_nodes=linear, quadratic_nodes=quadratic)
    (ifos, injection), priors = cases.make_data(case), cases.make_priors(case)
    problem = peers.Problem(case, ifos, injection, priors)

    def make(kind: type, model: object, **options: object) -> peers.OneByOne:
        generator = cases.make_generator(ifos, model, waveform_approximant=approximant)
        return peers.OneByOne(problem.make(kind, generator, **options))

    banded = (likelihood.MBGravitationalWaveTransient, source.binary_black_hole_frequency_sequence)
    at_nodes = (likelihood.ROQGravitationalWaveTransient, source.binary_black_hole_roq)
    few = max(draws // (25 * duration), 1)
    counts = {
        "ours": (make(PrecessingROQLikelihood, source.lal_binary_black_hole), draws),
        "full": (make(likelihood.GravitationalWaveTransient, source.lal_binary_black_hole), few),
        "multiband": (make(*banded, highest_mode=4 if "HM" in approximant else 2), few),
        "ROQ": (make(*at_nodes, weights=peers.stand_in_weights(problem)), 4 * few),
    }
    runners = {name: (one, priors, count) for name, (one, count) in counts.items()}
    found = seconds_a_call(runners, injection)
    return [
        approximant,
        f"{duration} s",
        f"{1e6 * found['ours']:.0f}",
        *(f"{1e6 * found[name]:,.0f} (**{found[name] / found['ours']:.0f}**)" for name in _PEERS),
        f"{linear}/{quadratic}",
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = record.make_parser(__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="ours, in each of five rounds")
    options = parser.parse_args(arguments)
    bilby.core.utils.logger.setLevel("ERROR")
    lines = [measure(*row, options.draws) for row in _NODES]
    header = ["waveform", "data", "ours, µs", *(f"bilby, {name}" for name in _PEERS), "ROQ's nodes"]
    blocks = {"IMRPhenomX": record.table(header, lines)}
    record.publish(blocks, options.outdir / "phenom_x.md", options.docs)


if __name__ == "__main__":
    main()
