"""A whole analysis, ours against bilby's ROQ with bilby's dynesty.

Construction, sampling, post-processing and saving, on one core, at equal settings: 4 s in three
detectors, bilby_pipe's prior, all 15 parameters with distance and phase marginalised. The peer's
basis and distance table are made beforehand, and neither side draws checkpoint plots. The peer
takes ten minutes, so its figures are kept and it runs again only if asked.
"""

import argparse
import tempfile
import time
from typing import Any

import bilby
from threadpoolctl import threadpool_limits

from benchmarks import record
from benchmarks.cases import CASES, distance_table, make_data, make_generator, make_priors
from benchmarks.paper_basis import basis_file
from bilby_roq_pv2 import PrecessingROQLikelihood

CASE = CASES[4]
SNR = 12.0
TITLES = {"ours": "ours, `dynesty_roq`", "bilby": "bilby's ROQ, `dynesty`"}
PARAMETERS = ("chirp_mass", "mass_ratio", "chi_eff", "chi_p", "luminosity_distance")

#: What is kept of a run, as JSON holds it.
Figures = dict[str, Any]


def run(side: str, options: argparse.Namespace) -> Figures:
    """One analysis: its costs and its answer."""
    ifos, _ = make_data(CASE, SNR)
    arguments: dict[str, Any] = {
        "priors": make_priors(CASE),
        "distance_marginalization": True,
        "phase_marginalization": True,
    }
    kind, sampler, generator = PrecessingROQLikelihood, "dynesty_roq", make_generator(ifos)
    if side == "bilby":
        kind, sampler = bilby.gw.likelihood.ROQGravitationalWaveTransient, "dynesty"
        generator = make_generator(ifos, bilby.gw.source.binary_black_hole_roq)
        matrices = str(basis_file(CASE, options.outdir))
        arguments |= {
            "linear_matrix": matrices,
            "quadratic_matrix": matrices,
            "distance_marginalization_lookup_table": distance_table(CASE, options.outdir),
        }
    with tempfile.TemporaryDirectory(dir=options.outdir) as folder:
        wall, cpu = time.perf_counter(), time.process_time()
        likelihood = kind(ifos, generator, **arguments)
        construction = time.process_time() - cpu
        result = bilby.run_sampler(
            likelihood,
            arguments["priors"],
            sampler=sampler,
            sample="acceptance-walk",
            nlive=options.nlive,
            naccept=options.naccept,
            npool=1,
            seed=1,
            outdir=folder,
            conversion_function=bilby.gw.conversion.generate_all_bbh_parameters,
            check_point_plot=False,
            check_point_delta_t=1800,
            print_method="interval-60",
            save="hdf5",
        )
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return {
        "settings": {"nlive": options.nlive, "naccept": options.naccept, "snr": SNR},
        "machine": record.machine(),
        "cpu_seconds": cpu,
        "wall_seconds": wall,
        "construction_cpu_seconds": construction,
        "calls": int(result.num_likelihood_evaluations),
        "samples": len(result.posterior),
        "log_bayes_factor": [float(result.log_bayes_factor), float(result.log_evidence_err)],
        "quantiles": {
            name: result.posterior[name].quantile([0.05, 0.5, 0.95]).tolist() for name in PARAMETERS
        },
    }


def _column(run: Figures) -> dict[str, str]:
    return {
        "CPU time, s": f"{run['cpu_seconds']:.1f}",
        "of which construction": f"{run['construction_cpu_seconds']:.1f}",
        "wall time, s": f"{run['wall_seconds']:.1f}",
        "load average at the end": f"{run['machine']['load_average']:.1f}",
        "likelihood calls": f"{run['calls']:,}",
        "posterior samples": f"{run['samples']:,}",
        "ln Bayes factor": "{:.2f} ± {:.2f}".format(*run["log_bayes_factor"]),
    } | {
        f"`{name}`, median (5%, 95%)": f"{median:.4g} ({low:.4g}, {high:.4g})"
        for name, (low, median, high) in run["quantiles"].items()
    }


def report(runs: dict[str, Figures]) -> str:
    """The runs side by side, and the ratio of their times."""
    columns = [_column(run) for run in runs.values()]
    lines = [[name, *(column[name] for column in columns)] for name in columns[0]]
    text = record.table(["", *(TITLES[side] for side in runs)], lines)
    if len(runs) < len(TITLES):
        return text
    ours, peer = runs["ours"], runs["bilby"]
    ratio = peer["cpu_seconds"] / ours["cpu_seconds"]
    return (
        f"{text}\n\nAt `nlive={ours['settings']['nlive']}`, `naccept={ours['settings']['naccept']}`"
        f" and SNR {SNR:g}, ours is **{ratio:.0f} times** as fast in CPU time "
        f"({ratio * ours['calls'] / peer['calls']:.0f} times for each likelihood call made)."
    )


def main() -> None:
    parser = record.make_parser(__doc__)
    parser.add_argument("--run", nargs="*", choices=TITLES, help="run just these, afresh")
    parser.add_argument("--nlive", type=int, default=100)
    parser.add_argument("--naccept", type=int, default=6)
    options = parser.parse_args()
    options.outdir.mkdir(parents=True, exist_ok=True)
    bilby.core.utils.logger.setLevel("WARNING")
    stem = f"whole_analysis_{options.nlive}_{options.naccept}"
    paths = {side: options.outdir / f"{stem}_{side}.json" for side in TITLES}
    if options.run is None:
        options.run = ["ours"] if paths["bilby"].exists() else list(TITLES)
    with threadpool_limits(1):
        for side in options.run:
            record.save(paths[side], run(side, options))
    runs = {side: record.load(path) for side, path in paths.items() if path.exists()}
    if runs:
        blocks = {"whole analysis": report(runs)}
        record.publish(blocks, options.outdir / f"{stem}.md", options.docs)


if __name__ == "__main__":
    main()
