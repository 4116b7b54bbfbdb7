"""Calls with tides beside bilby's, and at mass ratios from 0.06 beside those of a black-hole prior.

The likelihoods of a row get the same data and take turns, in one process, on fresh prior draws.
"""

import dataclasses
import functools

import bilby
import numpy as np
from bilby.core.prior import Uniform
from bilby.gw import conversion, likelihood, source
from bilby.gw.prior import UniformInComponentsChirpMass, UniformInComponentsMassRatio

from benchmarks import cases, peers, record
from benchmarks.cases import CASES, Point
from bilby_roq_pv2 import PrecessingROQLikelihood

_ROUNDS = 5
_VERSIONS = ("IMRPhenomPv2_NRTidal", "IMRPhenomPv2_NRTidalv2")
#: For each duration, the online analysis's range of chirp mass about a trigger.
_ONLINE = {8: (10.3, 11.3), 16: (6.9, 7.1), 32: (5.9, 6.1), 64: (2.9, 3.1), 128: (1.49, 1.51)}

#: A likelihood, the priors that it is timed on, and the draws in a round.
Runner = tuple[peers.OneByOne, bilby.core.prior.PriorDict, int]


def seconds_a_call(runners: dict[str, Runner], injection: Point) -> dict[str, float]:
    spent = dict.fromkeys(runners, 0.0)
    for seed in range(_ROUNDS + 1):
        for name, (runner, priors, count) in runners.items():
            draws = cases.prior_draws(priors, count, seed)
            draws["luminosity_distance"] = np.full(count, injection["luminosity_distance"])
            values, seconds = runner.evaluate(draws, 0, count)
            if not np.isfinite(values).all():
                raise RuntimeError(f"A timed call of {name} was not finite.")
            spent[name] += seconds / (count * _ROUNDS) if seed else 0.0  # the first warms up
    return spent


def with_tides(approximant: str, draws: int) -> list[str]:
    """bilby_pipe's 128s_tidal prior. bilby's ROQ has the nodes that most of our calls use."""
    case = dataclasses.replace(CASES[128], injected_chirp_mass=1.487)
    (ifos, injection), priors = cases.make_data(case), cases.make_priors(case, "_tidal")
    problem = peers.Problem(case, ifos, injection, priors)

    def generator(model: object, **arguments: float) -> bilby.gw.WaveformGenerator:
        made = cases.make_generator(ifos, model, waveform_approximant=approximant, **arguments)
        made.parameter_conversion = conversion.convert_to_lal_binary_neutron_star_parameters
        return made

    whole = functools.partial(generator, source.lal_binary_neutron_star, minimum_frequency=20.0)
    ours = problem.make(PrecessingROQLikelihood, whole())
    smallest = ours.weights.patches[0]
    nodes = {"linear_nodes": len(smallest.linear), "quadratic_nodes": len(smallest.quadratic)}
    weights = peers.stand_in_weights(
        dataclasses.replace(problem, case=dataclasses.replace(case, **nodes))
    )
    weights["frequency_nodes_linear"] = [smallest.linear]
    weights["frequency_nodes_quadratic"] = [smallest.quadratic]
    at_nodes = generator(source.binary_neutron_star_roq)
    roq = problem.make(likelihood.ROQGravitationalWaveTransient, at_nodes, weights=weights)
    full = problem.make(likelihood.GravitationalWaveTransient, whole())
    counts = {"ours": (ours, draws), "roq": (roq, draws // 40), "full": (full, 2)}
    runners = {name: (peers.OneByOne(one), priors, count) for name, (one, count) in counts.items()}
    found = seconds_a_call(runners, injection)
    return [
        approximant,
        "{linear_nodes}/{quadratic_nodes}".format(**nodes),
        *(f"{1e6 * seconds:,.1f}" for seconds in found.values()),
        *(f"**{found[name] / found['ours']:,.0f}**" for name in ("roq", "full")),
    ]


def with_unequal_masses(duration: int, draws: int) -> list[str]:
    """The online prior, and bilby_pipe's prior for the same data on the basis of that name."""
    case = CASES[duration]
    (ifos, injection), usual = cases.make_data(case), cases.make_priors(case)
    online = cases.make_priors(case)
    del online["mass_1"], online["mass_2"]
    online["chirp_mass"] = UniformInComponentsChirpMass(*_ONLINE[duration])
    online["mass_ratio"] = UniformInComponentsMassRatio(0.06, 1)
    online["a_1"], online["a_2"] = Uniform(0, 0.99), Uniform(0, 0.99)
    runners: dict[str, Runner] = {}
    for name, priors, basis in (("online", online, None), ("usual", usual, f"{duration}s")):
        problem = peers.Problem(case, ifos, injection, priors)
        ours = problem.make(PrecessingROQLikelihood, cases.make_generator(ifos), basis=basis)
        runners[name] = peers.OneByOne(ours), priors, draws
    found, counts = seconds_a_call(runners, injection), runners["online"][0].likelihood.counts
    return [
        f"{duration} s",
        "{} to {}".format(*_ONLINE[duration]),
        f"{1 - counts['roq'] / sum(counts.values()):.1%}",
        *(f"{1e6 * seconds:.1f}" for seconds in found.values()),
        f"**{found['online'] / found['usual']:.2f}**",
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = record.make_parser(__doc__)
    parser.add_argument("--tides", nargs="*", choices=_VERSIONS, default=_VERSIONS)
    parser.add_argument("--durations", type=int, nargs="*", choices=_ONLINE, default=list(_ONLINE))
    parser.add_argument("--draws", type=int, default=10_000, help="in each of five rounds")
    options = parser.parse_args(arguments)
    bilby.core.utils.logger.setLevel("ERROR")
    blocks = {}
    if lines := [with_tides(name, options.draws) for name in options.tides]:
        header = ["waveform", "nodes", "ours, µs", "bilby, ROQ", "bilby, full"]
        blocks["tides"] = record.table([*header, "ROQ / ours", "full / ours"], lines)
    if lines := [with_unequal_masses(seconds, options.draws) for seconds in options.durations]:
        header = ["data", "chirp mass", "fallback's share", "mean call, µs"]
        blocks["unequal masses"] = record.table([*header, "bilby_pipe's prior", "ratio"], lines)
    record.publish(blocks, options.outdir / "neutron_stars.md", options.docs)


if __name__ == "__main__":
    main()
