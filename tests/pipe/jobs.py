"""Run the real bilby_pipe on variations of the shipped ini files, as commands or in-process."""

import os
import re
import subprocess
import sys
from pathlib import Path

import bilby
import numpy as np
from bilby_pipe import data_analysis, data_generation
from bilby_pipe.utils import DataDump, parse_args
from support import full_likelihood, make_generator

EXAMPLES = Path(__file__).parents[2] / "examples"
QUICK = {
    "sampler_kwargs": "{nlive: 60, naccept: 5, self_check: 40}",
    # bilby's check spends six seconds on redshifts, in each job.
    "enforce_signal_duration": False,
}
UNMARGINALISED = {"distance_marginalization": False, "phase_marginalization": False}
SKY_FRAME = {"reference_frame": "sky", "time_reference": "geocent"}
NARROW_BAND = {"detectors": "[H1, L1]", "minimum_frequency": 40, "sampling_frequency": 512}
#: These turn off LAL's own multibanding, which is beyond our tolerance.
EXACT = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}
#: That of injection.ini.
INJECTION = {
    "chirp_mass": 25.0, "mass_ratio": 0.5, "a_1": 0.6, "a_2": 0.4, "tilt_1": 1.1, "tilt_2": 2.0,
    "phi_12": 1.7, "phi_jl": 0.3, "luminosity_distance": 1500.0, "theta_jn": 0.9, "psi": 2.659,
    "phase": 1.3, "ra": 1.375, "dec": -1.2108, "geocent_time": 1126259642.413,
}  # fmt: skip


def braces(items, separator=":"):
    """A dict, as an ini file writes one."""
    return "{" + ", ".join(f"{name}{separator} {value}" for name, value in items.items()) + "}"


def prior_lines(**changes):
    """Ini lines for a full prior, with some of it changed; None removes one."""
    turn = "Uniform(minimum=0, maximum=2 * np.pi, boundary='periodic')"
    priors = {
        "chirp_mass": "Uniform(minimum=20, maximum=30)",
        "mass_ratio": "Uniform(minimum=0.25, maximum=1)",
        "luminosity_distance": "PowerLaw(alpha=2, minimum=100, maximum=5000)",
        "dec": "Cosine(name='dec')",
        "ra": "Uniform(name='ra', minimum=0, maximum=2 * np.pi, boundary='periodic')",
        **dict.fromkeys(("a_1", "a_2"), "Uniform(minimum=0, maximum=0.8)"),
        **dict.fromkeys(("tilt_1", "tilt_2", "theta_jn"), "Sine(name='angle')"),
        **dict.fromkeys(("phi_12", "phi_jl", "psi", "phase"), turn),
    }
    priors = {name: prior for name, prior in (priors | changes).items() if prior is not None}
    return {"prior_file": None, "prior_dict": braces(priors, " =")}


def write_ini(folder, example="injection.ini", **changes):
    """A shipped ini file with these lines changed; None removes one."""
    text = (EXAMPLES / example).read_text()
    for name, value in (QUICK | {"outdir": "outdir"} | changes).items():
        key = name.replace("_", "-")
        text = re.sub(rf"^{key} = (\{{[^}}]*\}}|.*)\n", "", text, flags=re.MULTILINE)
        text += "" if value is None else f"{key} = {value}\n"
    path = Path(folder, "run.ini")
    path.write_text(text)
    return path


def environment(**changes):
    """bilby_pipe finds its own programs on the PATH."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return os.environ | {"PATH": path} | {name: str(value) for name, value in changes.items()}


def run(folder, *command, **variables):
    """Run a command to a good end, and return its log."""
    done = subprocess.run(
        list(map(str, command)),
        cwd=folder,
        env=environment(**variables),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=3000,
    )
    Path(folder, "last.log").write_text(done.stdout)
    assert done.returncode == 0, "\n".join(line[:300] for line in done.stdout.splitlines()[-70:])
    return done.stdout


def run_locally(folder, example="injection.ini", **changes):
    """``bilby_pipe run.ini --local``."""
    return run(folder, "bilby_pipe", write_ini(folder, example, **changes).name, "--local")


def read_result(folder, pattern="final_result/*_result.hdf5"):
    (path,) = Path(folder, "outdir").glob(pattern)
    return bilby.gw.result.CBCResult.from_hdf5(path)


def dump_file(folder):
    (path,) = Path(folder, "outdir").glob("data/*_data_dump.pickle")
    return path


def generate(**changes):
    """The generation job, in the working folder. Returns the file that it hands on."""
    ini = write_ini(".", **changes)
    arguments = parse_args([str(ini), "--idx", "0"], data_generation.create_generation_parser())
    data_generation.DataGenerationInput(*arguments).save_data_dump()
    return dump_file(".")


def analysis_of(dump, *arguments):
    """The likelihood and the priors of an analysis job."""
    command = ["run.ini", "--local", "--data-dump-file", str(dump), *arguments]
    job = data_analysis.DataAnalysisInput(
        *parse_args(command, data_analysis.create_analysis_parser())
    )
    return job.get_likelihood_and_priors()


def assert_agrees_with_lal(folder, result, detectors=None, rows=10, generator=make_generator):
    """A finished posterior fits the signal, and has the SNRs that LAL gives for its samples."""
    ifos = DataDump.from_pickle(dump_file(folder)).interferometers
    ifos = bilby.gw.detector.InterferometerList(
        [ifo for ifo in ifos if detectors is None or ifo.name in detectors]
    )
    full = full_likelihood(ifos, generator(ifos))
    levels = []
    for sample in result.posterior.sample(rows, random_state=1).to_dict("records"):
        levels.append(full.log_likelihood_ratio(sample))
        strain = full.waveform_generator.frequency_domain_strain(sample)
        for ifo in ifos:
            snrs = full.calculate_snrs(strain, ifo, parameters=sample)
            found = sample[f"{ifo.name}_matched_filter_snr"], sample[f"{ifo.name}_optimal_snr"]
            wanted = snrs.complex_matched_filter_snr, snrs.optimal_snr_squared**0.5
            np.testing.assert_allclose(found, wanted, atol=5e-3)
    # Were a marginalised parameter not drawn back, or drawn wrongly, the fit would be lost.
    injected = full.log_likelihood_ratio(dict(result.injection_parameters))
    assert injected > 20
    assert np.median(levels) > injected - 8
