"""Write one of each file that the package stores, for later versions to open.

Run it with a release, and not this checkout, on the path: ``python write.py 0.1.0``. It uses only
public names. What it once wrote is never written again.
"""

import json
import os
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import bilby
import numpy as np
from bilby.core.prior import Uniform

import bilby_roq_pv2

PRIOR = Path(__file__).parents[1] / "study/quick.prior"
CAMPAIGN = [
    *("campaign", "--detectors", "H1", "L1", "--maximum-frequency", "256", "--quiet"),
    *("--nlive", "20", "--naccept", "2", "--check-samples", "10", "--workers", "1"),
]
SHIPPED = ("high_mass", "4s", "8s", "16s", "32s", "64s", "128s")
SIGNAL = {
    **{"chirp_mass": 60.0, "mass_ratio": 0.9, "a_1": 0.15, "a_2": 0.1, "tilt_1": 1.1},
    **{"tilt_2": 2.0, "phi_12": 1.7, "phi_jl": 0.3, "luminosity_distance": 2500.0},
    **{"theta_jn": 0.9, "psi": 2.6, "phase": 1.3, "ra": 1.4, "dec": -1.2},
    "geocent_time": 1e9 + 0.7,
}
#: On the basis, and the last beyond it.
POINTS = [SIGNAL, SIGNAL | {"chirp_mass": 60.7, "psi": 2.3}, SIGNAL | {"chirp_mass": 52.0}]


def detectors(strain):
    ifos = bilby.gw.detector.InterferometerList(["H1"])
    ifos[0].set_strain_data_from_frequency_domain_strain(strain, 256, 1, start_time=1e9)
    ifos[0].power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
        frequency_array=np.array([0.0, 128.0]), psd_array=np.full(2, 2.0**-152)
    )
    return ifos


def generator(model=bilby_roq_pv2.binary_black_hole_pv2):
    arguments = {"waveform_approximant": "IMRPhenomPv2", "reference_frequency": 20.0}
    return bilby.gw.WaveformGenerator(
        1, 256, 1e9, model, waveform_arguments=arguments | {"minimum_frequency": 20.0}
    )


def priors():
    free = {"chirp_mass": Uniform(59, 61, "chirp_mass"), "psi": Uniform(2, 3, "psi")}
    return bilby.gw.prior.BBHPriorDict(SIGNAL | free)


def likelihood(folder, **options):
    ifos = detectors(np.load(folder / "strain.npy"))
    return bilby_roq_pv2.PrecessingROQLikelihood(ifos, generator(), priors=priors(), **options)


def sample(likelihood, outdir, **options):
    quiet = {"print_progress": False, "check_point_plot": False}
    small = {"sampler": "dynesty_roq", "label": "run", "nlive": 20, "naccept": 3, "seed": 1}
    return bilby.run_sampler(likelihood, priors(), outdir=str(outdir), **quiet | small | options)


def write(folder):
    from bilby_roq_pv2.builder import Settings, build_basis
    from bilby_roq_pv2.cli import main

    folder.mkdir()
    waves = generator(bilby.gw.source.lal_binary_black_hole).frequency_domain_strain(SIGNAL)
    strain = detectors(np.zeros(129, complex))[0].get_detector_response(waves, SIGNAL)
    np.save(folder / "strain.npy", strain)
    domain = bilby_roq_pv2.Domain((59, 61), (0.8, 1), (0.2, 0.2))
    basis = build_basis(domain, 20, 128, settings=Settings(draws=20_000, maximum_patches=1))
    basis.save(folder / "basis.h5")
    ours = likelihood(folder, basis=basis)
    ours.save_weights(folder / "weights.h5")
    (folder / "weights.pickle").write_bytes(pickle.dumps(ours.weights))
    values = [ours.log_likelihood_ratio(dict(point)) for point in POINTS]
    result = sample(ours, "run", dlogz=1.0, save="hdf5")
    for name in ("run_resume.pickle", "run_result.hdf5"):
        shutil.copy(Path("run", name), folder)
    shutil.copy(PRIOR, "campaign.prior")
    main([*CAMPAIGN, "--prior-file", "campaign.prior", "--injections", "1", "--outdir", "campaign"])
    # The page and the plot are written afresh by every run.
    unwanted = shutil.ignore_patterns(".*", "*.html", "*.png")
    shutil.copytree("campaign", folder / "campaign", ignore=unwanted)
    shutil.copy("campaign.prior", folder)
    facts = {
        "basis_hash": basis.hash,
        "shipped_hashes": {name: bilby_roq_pv2.Basis.load(name).hash for name in SHIPPED},
        "log_likelihood_ratios": values,
        "log_bayes_factor": result.log_bayes_factor,
    }
    (folder / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")


if __name__ == "__main__":
    target = Path(__file__).absolute().with_name(sys.argv[1])
    # Files record the paths and the command that they were written with.
    sys.argv[:] = ["write.py"]
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        write(target)
