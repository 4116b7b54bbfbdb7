"""Does the compiled walker give the same answer as bilby's own?

Both sample the same likelihood at the same settings, with three seeds each: a precessing binary in
4 s of simulated noise in H1 and L1, all 15 parameters, with distance and phase marginalised. Then

* the mean lnZ must agree within 3σ, with σ from dynesty's own error estimates;
* the largest 1-D Jensen-Shannon divergence between a run of ours and one of bilby's must be at most
  twice the largest between two of bilby's.

The settings are small so that bilby's walker finishes in minutes. Finished runs are kept in the
output folder and reused. The exit code is 1 if a condition fails. Last, the two conversion
functions are timed.
"""

import argparse
import copy
import functools
import io
import itertools
import json
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

import bilby
import numpy as np
from pandas import DataFrame
from scipy.spatial.distance import jensenshannon
from scipy.stats import gaussian_kde

from bilby_roq_pv2 import PrecessingROQLikelihood, generate_all_bbh_parameters
from bilby_roq_pv2.files import atomic_path

SEEDS = (1, 2, 3)
INJECTION = {
    "chirp_mass": 30.0,
    "mass_ratio": 0.7,
    "a_1": 0.5,
    "a_2": 0.3,
    "tilt_1": 1.0,
    "tilt_2": 2.0,
    "phi_12": 1.7,
    "phi_jl": 0.3,
    "luminosity_distance": 2500.0,
    "theta_jn": 0.6,
    "psi": 2.6,
    "phase": 1.3,
    "geocent_time": 1126259642.413,
    "ra": 1.375,
    "dec": -1.2108,
}
PARAMETERS = [*INJECTION, "chi_eff", "chi_p"]


@functools.cache
def analysis() -> tuple[PrecessingROQLikelihood, bilby.gw.prior.BBHPriorDict]:
    """The likelihood and priors, made once for all runs."""
    bilby.core.utils.random.seed(0)
    merger = INJECTION["geocent_time"]
    generator = bilby.gw.WaveformGenerator(
        duration=4,
        sampling_frequency=1024,
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": "IMRPhenomPv2", "reference_frequency": 20.0},
    )
    detectors = bilby.gw.detector.InterferometerList(["H1", "L1"])
    detectors.set_strain_data_from_power_spectral_densities(1024, 4, merger - 2)
    detectors.inject_signal(waveform_generator=generator, parameters=dict(INJECTION))
    priors = bilby.gw.prior.BBHPriorDict()
    priors["chirp_mass"] = bilby.gw.prior.UniformInComponentsChirpMass(22, 40)
    for name in ("a_1", "a_2"):
        priors[name] = bilby.core.prior.Uniform(0, 0.88, name)
    priors["geocent_time"] = bilby.core.prior.Uniform(merger - 0.05, merger + 0.05, "geocent_time")
    likelihood = PrecessingROQLikelihood(
        detectors,
        generator,
        priors=priors,
        distance_marginalization=True,
        phase_marginalization=True,
    )
    return likelihood, priors


def run(sampler: str, seed: int, options: argparse.Namespace) -> dict:
    """One run's evidence, cost and posterior."""
    label = f"{sampler}_{options.nlive}_{options.naccept}_{seed}"
    path = options.outdir / f"{label}.json"
    if path.exists():
        return json.loads(path.read_text())
    likelihood, priors = analysis()
    bilby.core.utils.random.seed(seed)
    start = time.process_time()
    result = bilby.run_sampler(
        likelihood,
        copy.deepcopy(priors),  # post-processing changes them
        sampler=sampler,
        sample="acceptance-walk",
        nlive=options.nlive,
        naccept=options.naccept,
        seed=seed,
        outdir=str(options.outdir),
        label=label,
        conversion_function=generate_all_bbh_parameters,
        check_point=False,
        print_progress=False,
        save=False,
    )
    summary = {
        "log_bayes_factor": result.log_bayes_factor,
        "error": result.log_evidence_err,
        "calls": int(result.num_likelihood_evaluations),
        "compiled_chains": result.meta_data.get("dynesty_roq", {}).get("compiled_chains", 0),
        "cpu_seconds": time.process_time() - start,
        "posterior": result.posterior[PARAMETERS].to_dict("list"),
    }
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(summary))
    return summary


def divergence(first: list[float], second: list[float]) -> float:
    """The Jensen-Shannon divergence of two samples, in bits, from their smoothed densities."""
    sets = [np.subtract(samples, first[0]) for samples in (first, second)]
    grid = np.linspace(min(map(np.min, sets)), max(map(np.max, sets)), 200)
    return jensenshannon(*(gaussian_kde(samples)(grid) for samples in sets), base=2) ** 2


def largest_divergence(pairs) -> tuple[float, str]:
    return max(
        (divergence(first["posterior"][name], second["posterior"][name]), name)
        for first, second in pairs
        for name in PARAMETERS
    )


def compare(ours: list[dict], theirs: list[dict]) -> bool:
    """Print the comparison, and say whether it passed."""
    print("| walker | seed | ln Bayes factor | calls | compiled chains | samples | CPU s |")
    print("|---|---|---|---|---|---|---|")
    for name, runs in (("compiled", ours), ("bilby's", theirs)):
        for seed, one in zip(SEEDS, runs, strict=True):
            print(
                f"| {name} | {seed} | {one['log_bayes_factor']:.2f} ± {one['error']:.2f} | "
                f"{one['calls']:,} | {one['compiled_chains']:,} | "
                f"{len(one['posterior']['psi'])} | {one['cpu_seconds']:.1f} |"
            )
    means = [np.mean([one["log_bayes_factor"] for one in runs]) for runs in (ours, theirs)]
    sigma = np.linalg.norm([one["error"] for one in ours + theirs]) / len(SEEDS)
    pull = (means[0] - means[1]) / sigma
    between = largest_divergence(itertools.product(ours, theirs))
    within = largest_divergence(itertools.combinations(theirs, 2))
    print(f"\nMean lnZ differs by {means[0] - means[1]:+.2f} ± {sigma:.2f}: {pull:+.1f} σ.")
    print(f"Largest divergence between the walkers: {between[0]:.4f} bits ({between[1]}).")
    print(f"Largest between bilby's own seeds: {within[0]:.4f} bits ({within[1]}).")
    were_compiled = all(one["compiled_chains"] > 0 for one in ours)
    return were_compiled and abs(pull) <= 3 and between[0] <= 2 * within[0]


def time_conversions(posterior: dict[str, list[float]], outdir: Path) -> None:
    """Print what each conversion function costs on one posterior, with the same likelihood."""
    likelihood, priors = analysis()
    priors = copy.deepcopy(priors)
    priors.convert_floats_to_delta_functions()
    samples = DataFrame(posterior)[priors.non_fixed_keys]
    seconds = []
    for convert in (generate_all_bbh_parameters, bilby.gw.conversion.generate_all_bbh_parameters):
        for rows in (samples[:5], samples):  # the first call loads code and tables
            with tempfile.TemporaryDirectory(dir=outdir) as folder, redirect_stdout(io.StringIO()):
                likelihood.outdir, likelihood.label = folder, "cache"  # or bilby reuses its draws
                start = time.process_time()
                convert(rows, likelihood, copy.deepcopy(priors))
                elapsed = time.process_time() - start
        seconds.append(elapsed)
    print(
        f"Converting {len(samples)} samples: {seconds[0]:.3f} s, against {seconds[1]:.1f} s with "
        f"bilby's function: {seconds[1] / seconds[0]:.0f} times as fast."
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--outdir", type=Path, default=Path("outdir_same_answer"))
    parser.add_argument("--nlive", type=int, default=150)
    parser.add_argument("--naccept", type=int, default=8)
    options = parser.parse_args()
    bilby.core.utils.logger.setLevel("WARNING")
    runs = [[run(name, seed, options) for seed in SEEDS] for name in ("dynesty_roq", "dynesty")]
    passed = compare(*runs)
    print("The same answer." if passed else "NOT the same answer.")
    time_conversions(runs[0][0]["posterior"], options.outdir)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
