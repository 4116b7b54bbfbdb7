"""Which sampler settings have converged, for the injections of a campaign's default prior?

    python -m benchmarks.convergence [--injections 8] [--ladder 200/10 500/20] [--workers 2]

Each injection is recovered once at every ``nlive/naccept`` of the ladder, and twice at bilby_pipe's
1000/60. Those two together are the reference, and against each other they show its own noise.
Finished runs are kept in ``--outdir``, so the same command resumes, and a longer ladder adds to it.

A setting has converged if it passes all of these:

- its lnZ scatter about the reference is what the stated errors allow (chi-squared, p above 0.01);
- its 90% intervals are, on average, as wide as the reference's to 2%;
- no credible level of any parameter of any injection is off by 0.1. A P-P test of 100 injections
  resolves 0.13, and only when all of them are off the same way.
"""

import argparse
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import as_completed
from pathlib import Path
from typing import NamedTuple

import bilby
import numpy as np
from scipy import stats

from bilby_roq_pv2.files import atomic_path
from bilby_roq_pv2.parallel import executor, one_blas_thread
from bilby_roq_pv2.study.analysis import Analysis, run_sampler, sampled_priors
from bilby_roq_pv2.study.divergence import divergences
from bilby_roq_pv2.study.injections import draw_injections
from bilby_roq_pv2.study.settings import Settings, require_count

SEED = 1000  # not the P-P test's, so that its settings are chosen on other injections
LADDER = ("200/10", "500/10", "500/20", "500/40", "500/60", "1000/10", "1000/20", "1000/40")
REFERENCE = "1000/60"
SMALLEST_P_VALUE, WIDTH_TOLERANCE, LEVEL_TOLERANCE = 0.01, 0.02, 0.1


class Run(NamedTuple):
    """One recovery: ``samples`` has a column for each free parameter."""

    samples: Mapping[str, np.ndarray]
    log_evidence: float
    log_evidence_error: float
    network_snr: float
    cpu_seconds: float


class Verdict(NamedTuple):
    """One setting against the reference, over all injections and parameters."""

    evidence_offset: float
    evidence_p_value: float
    width_ratio: float
    level_errors: np.ndarray
    js_bits: np.ndarray

    @property
    def has_converged(self) -> bool:
        return bool(
            self.evidence_p_value > SMALLEST_P_VALUE
            and abs(self.width_ratio - 1) < WIDTH_TOLERANCE
            and self.level_errors.max() < LEVEL_TOLERANCE
        )


def path_of(folder: Path, number: int, setting: str, repeat: int) -> Path:
    return folder / f"injection_{number}_{setting.replace('/', '_')}_{repeat}.npz"


def recover(folder: Path, number: int, setting: str, repeat: int) -> None:
    bilby.core.utils.logger.setLevel("ERROR")
    nlive, naccept = map(int, setting.split("/"))
    analysis = Analysis.prepare(None, Settings(seed=SEED))
    (injection,) = draw_injections(analysis, [number])
    with one_blas_thread, tempfile.TemporaryDirectory() as scratch:
        start = time.process_time()
        detectors = analysis.simulate(injection.signal, injection.trigger, number)
        likelihood = analysis.likelihood(detectors, injection.trigger)
        result = run_sampler(
            likelihood,
            sampled_priors(likelihood),
            scratch,
            "convergence",
            nlive=nlive,
            naccept=naccept,
            seed=int(np.random.SeedSequence([number, nlive, naccept, repeat]).generate_state(1)[0]),
            check_point=False,
            print_progress=False,
        )
        seconds = time.process_time() - start
    snr = np.linalg.norm([ifo.meta_data["optimal_SNR"] for ifo in detectors])
    summary = [result.log_bayes_factor, result.log_evidence_err, snr, seconds]
    columns = {name: result.posterior[name].to_numpy() for name in analysis.free_names()}
    with atomic_path(path_of(folder, number, setting, repeat)) as path, path.open("wb") as file:
        np.savez(file, summary=summary, **columns)


def load(path: Path) -> Run:
    with np.load(path) as file:
        columns = dict(file)
    summary = columns.pop("summary")
    return Run(columns, *summary)


def pooled(first: Run, second: Run) -> Run:
    """Two runs of one setting as one."""
    return first._replace(
        samples={k: np.concatenate([v, second.samples[k]]) for k, v in first.samples.items()},
        log_evidence=(first.log_evidence + second.log_evidence) / 2,
        log_evidence_error=np.hypot(first.log_evidence_error, second.log_evidence_error) / 2,
    )


def judge(runs: Sequence[Run], references: Sequence[Run]) -> Verdict:
    """Each run against the reference for the same injection."""
    pairs = list(zip(runs, references, strict=True))
    offsets = np.array([run.log_evidence - other.log_evidence for run, other in pairs])
    errors = [np.hypot(run.log_evidence_error, other.log_evidence_error) for run, other in pairs]
    marginals = [(run.samples[k], other.samples[k]) for run, other in pairs for k in run.samples]
    widths = np.array([[np.ptp(np.quantile(x, [0.05, 0.95])) for x in pair] for pair in marginals])
    return Verdict(
        evidence_offset=float(offsets.mean()),
        evidence_p_value=float(stats.chi2.sf(np.sum((offsets / errors) ** 2), len(pairs))),
        width_ratio=float(stats.gmean(widths[:, 0] / widths[:, 1])),
        level_errors=np.array([stats.ks_2samp(*x, method="asymp").statistic for x in marginals]),
        js_bits=np.array([divergences(*pair)[1] for pair in marginals]),
    )


def row(name: str, runs: Sequence[Run], references: Sequence[Run]) -> str:
    verdict = judge(runs, references)
    cells = [
        name,
        f"{np.mean([run.cpu_seconds for run in runs]):.0f}",
        f"{verdict.evidence_offset:+.2f} ({verdict.evidence_p_value:.2g})",
        f"{verdict.width_ratio:.3f}",
        f"{np.median(verdict.level_errors):.3f}, {verdict.level_errors.max():.3f}",
        f"{np.median(verdict.js_bits):.4f}, {verdict.js_bits.max():.4f}",
        "yes" if verdict.has_converged else "no",
    ]
    return f"| {' | '.join(cells)} |"


def report(folder: Path, numbers: Sequence[int], ladder: Sequence[str], reference: str) -> None:
    def runs(setting: str, repeat: int = 0) -> list[Run]:
        return [load(path_of(folder, number, setting, repeat)) for number in numbers]

    first, second = runs(reference), runs(reference, 1)
    references = list(map(pooled, first, second))
    print("Network SNRs:", ", ".join(f"{run.network_snr:.1f}" for run in first), end="\n\n")
    print(
        "| nlive/naccept | CPU s a run | mean ΔlnZ (p-value) | ratio of widths "
        "| error of a level: median, largest | JS, bits: median, largest | converged |"
    )
    print("|---" * 7 + "|")
    for setting in ladder:
        print(row(setting, runs(setting), references))
    print(row(f"{reference}, seed against seed", first, second))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--injections", type=int, default=8)
    parser.add_argument("--ladder", nargs="+", default=LADDER, metavar="NLIVE/NACCEPT")
    parser.add_argument("--reference", default=REFERENCE, metavar="NLIVE/NACCEPT")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--outdir", type=Path, default=Path("outdir_convergence"))
    options = parser.parse_args()
    require_count("--injections", options.injections, 1)
    folder, numbers = options.outdir, range(options.injections)
    wanted = [(options.reference, 1), *((one, 0) for one in (options.reference, *options.ladder))]
    jobs = dict.fromkeys((number, *job) for number in numbers for job in wanted)
    missing = [job for job in jobs if not path_of(folder, *job).exists()]
    if missing:
        with executor(options.workers, None) as pool:
            for future in as_completed([pool.submit(recover, folder, *job) for job in missing]):
                future.result()
    report(folder, numbers, options.ladder, options.reference)


if __name__ == "__main__":
    main()
