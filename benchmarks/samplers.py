"""smc_roq against dynesty_roq: the cost of a whole analysis, and whether the answers agree.

    python -m benchmarks.samplers cases --data FOLDER [--cases GW150914 8s] [--nested 1000/60]
    python -m benchmarks.samplers injections [--count 60] [--repeated 20] [--seed 4]
    python -m benchmarks.samplers threads

``cases`` times each run from the data to the saved result, on one core, with warm caches. FOLDER is
as for ``examples/real_events.py``. ``injections`` is a P-P test of smc_roq on a campaign's default
prior, and recovers some injections with a second seed. ``threads`` needs two idle cores.
Finished runs are kept in ``--outdir``, so the same command resumes.
"""

import argparse
import itertools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import bilby
import numpy as np
from bilby.gw.detector import InterferometerList
from bilby.gw.prior import BBHPriorDict

from benchmarks import cases, record
from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.files import atomic_path
from bilby_roq_pv2.parallel import executor, one_blas_thread
from bilby_roq_pv2.study.analysis import Analysis, sampled_priors
from bilby_roq_pv2.study.divergence import divergences
from bilby_roq_pv2.study.injections import draw_injections
from bilby_roq_pv2.study.pp import p_values
from bilby_roq_pv2.study.settings import Settings

CASES = ("GW150914", "GW151226", "8s", "128s")
SMC = "smc_roq"
SNR = 20.0
_LEAN = {"save": False, "self_check": 0, "check_point": False}
PARAMETERS = (
    *("chirp_mass", "mass_ratio", "a_1", "a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl", "theta_jn"),
    *("psi", "ra", "dec", "geocent_time", "luminosity_distance", "phase", "chi_eff", "chi_p"),
)

#: It makes a likelihood, and the priors that go with it.
Maker = Callable[[], tuple[PrecessingROQLikelihood, BBHPriorDict]]


class Run(NamedTuple):
    """One analysis. ``samples`` has a row for each of `PARAMETERS`."""

    samples: np.ndarray
    log_bayes_factor: float
    error: float
    calls: int
    effective_samples: int
    cpu_seconds: float
    sampling_seconds: float  # by the clock
    attempts: int
    warned: bool


def analyse(make: Maker, setting: str, seed: int, **changes: object) -> Run:
    """``setting`` is ``smc_roq``, or dynesty_roq's ``nlive/naccept``."""
    options = {"sampler": SMC}
    if setting != SMC:
        nlive, naccept = map(int, setting.split("/"))
        options = {"sampler": "dynesty_roq", "nlive": nlive, "naccept": naccept}
    with one_blas_thread, tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        result = bilby.run_sampler(
            *make(),
            outdir=folder,
            seed=seed,
            print_progress=False,
            conversion_function=bilby.gw.conversion.generate_all_bbh_parameters,
            **{"save": "hdf5"} | options | changes,
        )
        seconds = time.process_time() - start
    report = result.meta_data.get(SMC, {"attempts": 1, "converged": True})
    return Run(
        result.posterior[list(PARAMETERS)].to_numpy().T,
        result.log_bayes_factor,
        result.log_evidence_err,
        result.num_likelihood_evaluations,
        result.meta_data["run_statistics"]["neffsamples"],
        seconds,
        result.sampling_time,
        report["attempts"],
        not report["converged"],
    )


def kept(folder: Path, name: str, make: Maker, setting: str, seed: int, **changes: object) -> Run:
    """`analyse`, unless that has been done."""
    path = folder / f"{name}_{setting.replace('/', '_')}_{seed}.npz"
    if not path.exists():
        run = analyse(make, setting, seed, **changes)
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            np.savez(file, **run._asdict())
    with np.load(path) as file:
        return Run(*(file[field][()] for field in Run._fields))


def largest_divergence(first: np.ndarray, second: np.ndarray) -> tuple[float, str]:
    """Jensen-Shannon's, in bits, and the parameter that has it."""
    pairs = zip(first, second, PARAMETERS, strict=True)
    return max((divergences(one, other)[1], name) for one, other, name in pairs)


def maker(case: str, data: Path | None, **options: bool) -> Maker:
    if case.startswith("GW"):
        from examples import real_events

        detectors, priors = real_events.load_data(case, data), real_events.make_priors(case)
        return _maker(detectors, real_events.make_generator(), priors, options)
    row = cases.CASES[int(case.removesuffix("s"))]
    detectors = cases.make_data(row, SNR)[0]
    return _maker(detectors, cases.make_generator(detectors), cases.make_priors(row), options)


def _maker(
    detectors: InterferometerList,
    generator: bilby.gw.WaveformGenerator,
    priors: BBHPriorDict,
    options: dict[str, bool],
) -> Maker:
    def make() -> tuple[PrecessingROQLikelihood, BBHPriorDict]:
        own = priors.copy()
        switches = {"distance_marginalization": True, "phase_marginalization": True} | options
        return PrecessingROQLikelihood(detectors, generator, priors=own, **switches), own

    return make


def compare_cases(options: argparse.Namespace) -> str:
    lines, variant = [], "_time" * options.marginalise_time
    for case in options.cases:
        make = maker(case, options.data, time_marginalization=options.marginalise_time)
        # A first, tiny run warms the caches and does the imports.
        analyse(make, "20/1", 0)
        ours = [kept(options.outdir, case + variant, make, SMC, seed) for seed in options.seeds]
        lines.append(_line(case, SMC, ours, ours))
        for setting in options.nested:
            runs = [
                kept(options.outdir, case + variant, make, setting, s) for s in options.nested_seeds
            ]
            lines.append(_line(case, f"dynesty_roq {setting}", runs, ours))
    header = ["case", "sampler", "CPU s", "over smc_roq's", "M calls", "effective samples a CPU s"]
    return record.table([*header, "ln Bayes factor", "JS to smc_roq, bits"], lines)


def _line(case: str, title: str, runs: list[Run], ours: list[Run]) -> list[str]:
    """The divergence is the largest between two seeds, or of any of ours from the pooled runs."""
    seconds = np.median([run.cpu_seconds for run in runs])
    pooled = np.hstack([run.samples for run in runs])
    pairs = [(pooled, run.samples) for run in ours]
    if runs is ours:
        pairs = list(itertools.combinations([run.samples for run in ours], 2))
    worst = max((largest_divergence(*pair) for pair in pairs), default=(np.nan, "one run"))
    return [
        case,
        title + " (warned)" * any(run.warned for run in runs),
        f"{seconds:.1f}",
        f"{seconds / np.median([run.cpu_seconds for run in ours]):.1f}",
        f"{np.median([run.calls for run in runs]) / 1e6:.2f}",
        f"{np.median([run.effective_samples for run in runs]) / seconds:.0f}",
        ", ".join(f"{run.log_bayes_factor:.2f}" for run in runs) + f" ± {runs[0].error:.2f}",
        "{:.4f} ({})".format(*worst),
    ]


def recover_injections(options: argparse.Namespace) -> str:
    analysis = Analysis.prepare(None, Settings(seed=options.seed))
    levels, runs, apart = [], [], []
    for injection in draw_injections(analysis, range(options.count)):
        detectors = analysis.simulate(injection.signal, injection.trigger, injection.number)

        def make(detectors: InterferometerList = detectors, trigger: float = injection.trigger):
            likelihood = analysis.likelihood(detectors, trigger)
            return likelihood, sampled_priors(likelihood)

        name = f"injection_{options.seed}_{injection.number}"
        runs.append(first := kept(options.outdir, name, make, SMC, 2 * injection.number, **_LEAN))
        truth = [injection.parameters[name] for name in PARAMETERS[:15]]
        levels.append(np.mean(truth > first.samples[:15].T, axis=0))
        snr = np.linalg.norm([ifo.meta_data["optimal_SNR"] for ifo in detectors])
        if 8 <= snr <= 50 and len(apart) < options.repeated:
            runs.append(
                second := kept(options.outdir, name, make, SMC, 2 * injection.number + 1, **_LEAN)
            )
            bits = largest_divergence(first.samples, second.samples)[0]
            apart.append((bits, abs(first.log_bayes_factor - second.log_bayes_factor)))
    found = p_values(dict(zip(PARAMETERS, np.transpose(levels), strict=False)))
    least = min(PARAMETERS[:15], key=found.__getitem__)
    bits, gaps = np.reshape(apart, (-1, 2)).T
    lines = {
        "combined p-value": f"{found['combined']:.3f}",
        "smallest p-value": f"{found[least]:.3f} ({least})",
        "p-value of theta_jn": f"{found['theta_jn']:.3f}",
        "runs; tried again; warned": f"{len(runs)}; {sum(run.attempts > 1 for run in runs)}; "
        f"{sum(run.warned for run in runs)}",
        "M calls: median, most": "{:.2f}, {:.2f}".format(
            *np.quantile([run.calls / 1e6 for run in runs], [0.5, 1])
        ),
        "pairs of seeds; those within 0.01 bits": f"{len(bits)}; {np.sum(bits <= 0.01)}",
        "largest JS and ΔlnZ of a pair": f"{bits.max(initial=0):.4f}, {gaps.max(initial=0):.3f}",
    }
    return record.table(["", f"{options.count} injections"], [list(line) for line in lines.items()])


def _sampling_seconds(setting: str, npool: int) -> float:
    bilby.core.utils.logger.setLevel("ERROR")
    make = maker("4s", None)
    analyse(make, "20/1", 0)
    return analyse(make, setting, 1, npool=npool).sampling_seconds


def compare_threads(options: argparse.Namespace) -> str:
    lines = []
    for setting in (SMC, *options.nested):
        with executor(2) as pool:
            apart = np.mean(list(pool.map(_sampling_seconds, [setting] * 2, [1] * 2)))
        together = _sampling_seconds(setting, 2)
        lines.append([setting, f"{apart:.2f}", f"{together:.2f}", f"{apart / 2 / together:.0%}"])
    return record.table(["sampler", "s, two runs at once", "s, two threads", "throughput"], lines)


def main() -> None:
    parts = {"cases": compare_cases, "injections": recover_injections, "threads": compare_threads}
    parser = record.make_parser(__doc__)
    add = parser.add_argument
    add("part", choices=parts)
    add("--data", type=Path, metavar="FOLDER")
    add("--cases", nargs="+", default=CASES)
    add("--seeds", nargs="+", type=int, default=[1, 2, 3], help="of smc_roq")
    add("--nested", nargs="*", default=["1000/60"], metavar="NLIVE/NACCEPT")
    add("--nested-seeds", nargs="+", type=int, default=[1])
    add("--marginalise-time", action="store_true")
    add("--count", type=int, default=60, help="of injections")
    add("--repeated", type=int, default=20, help="injections of SNR 8 to 50 that get a second seed")
    add("--seed", type=int, default=4, help="of the injections")
    options = parser.parse_args()
    bilby.core.utils.logger.setLevel("ERROR")
    blocks = {f"samplers {options.part}": parts[options.part](options)}
    record.publish(blocks, options.outdir / f"samplers_{options.part}.md", options.docs)


if __name__ == "__main__":
    main()
