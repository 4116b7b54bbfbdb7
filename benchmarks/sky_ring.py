"""GW151226's evidence and the weights along its ring in the sky, by plain importance sampling.

    python -m benchmarks.sky_ring --data FOLDER [--draws 4000000]

It has no chains and none of the samplers' code. The place on the ring, psi, phi_jl and phi_12 are
drawn from their priors. A run of smc_roq only shapes the broad distributions that the rest are
drawn from, which decides the error and not the mean.
"""

import itertools
from collections.abc import Callable
from pathlib import Path

import bilby
import numpy as np
from scipy import stats
from scipy.constants import speed_of_light

from benchmarks import record, samplers
from benchmarks.cases import Columns

_EDGES = (0, 1, 3, 4, 5.2, 2 * np.pi)  # in right ascension
_AT_ONCE = 200_000
_LOOSE = {"mass_ratio": (0.125, 1), "a_1": (0, 0.99), "a_2": (0, 0.99)}
_LOOSE |= {"tilt_2": (0, np.pi), "theta_jn": (0, np.pi)}
_FROM_PRIOR = ("psi", "phi_jl", "phi_12")

#: From a generator, a count and what has been drawn so far: draws, and ln of their density.
Draw = Callable[[np.random.Generator, int, Columns], tuple[np.ndarray, np.ndarray]]


def _histogram(values: np.ndarray, limits: tuple[float, float]) -> Draw:
    counts, edges = np.histogram(values, 24, limits)
    shape = stats.rv_histogram((counts + 0.1 * counts.mean(), edges))

    def draw(rng: np.random.Generator, count: int, _: Columns) -> tuple[np.ndarray, np.ndarray]:
        drawn = shape.ppf(rng.random(count))
        return drawn, shape.logpdf(drawn)

    return draw


def _about_a_fit(pilot: Columns, name: str, given: list[str]) -> Draw:
    """Student's t about a quadratic in other parameters."""

    def terms(columns: Columns) -> np.ndarray:
        factors = [np.ones(len(columns["a_1"]))]
        factors += [(columns[key] - pilot[key].mean()) / pilot[key].std() for key in given]
        return np.transpose([a * b for a, b in itertools.combinations_with_replacement(factors, 2)])

    fit = np.linalg.lstsq(terms(pilot), pilot[name], rcond=None)[0]
    shape = stats.t(3, scale=np.std(pilot[name] - terms(pilot) @ fit))

    def draw(rng: np.random.Generator, count: int, drawn: Columns) -> tuple[np.ndarray, np.ndarray]:
        offsets = shape.rvs(count, random_state=rng)
        return terms(drawn) @ fit + offsets, shape.logpdf(offsets)

    return draw


class Proposal:
    """The sky is the cosine from the detectors' baseline, and the angle about it."""

    def __init__(self, pilot: Columns, ifos: bilby.gw.detector.InterferometerList) -> None:
        self.trigger = float(np.median(pilot["geocent_time"]))
        self.sidereal = bilby.gw.utils.greenwich_mean_sidereal_time(self.trigger)
        self.vertex = ifos[0].vertex / speed_of_light
        self.axes = np.linalg.qr(np.column_stack([ifos[0].vertex - ifos[1].vertex, np.eye(3)]))[0]
        angle, across = pilot["ra"] - self.sidereal, np.cos(pilot["dec"])
        source = np.array([across * np.cos(angle), across * np.sin(angle), np.sin(pilot["dec"])])
        pilot = pilot | {"cosine": self.axes[:, 0] @ source}
        pilot["arrival"] = pilot["geocent_time"] - self.trigger - self.vertex @ source
        pilot["along"] = pilot["a_2"] * np.cos(pilot["tilt_2"])
        pilot["across"] = pilot["a_1"] * np.sin(pilot["tilt_1"])
        self.loose = {name: _histogram(pilot[name], limits) for name, limits in _LOOSE.items()}
        given = ["mass_ratio", "along", "chi_eff", "across", "chirp_mass", "cosine"]
        self.spin = _about_a_fit(pilot, "chi_eff", given[:2])
        self.rest = {
            "chirp_mass": _about_a_fit(pilot, "chirp_mass", given[:4]),
            "cosine": _about_a_fit(pilot, "cosine", []),
            "arrival": _about_a_fit(pilot, "arrival", given),
        }

    def draw(self, priors: bilby.core.prior.PriorDict, rng: np.random.Generator) -> Columns:
        """Those of `_AT_ONCE` draws that the prior allows, with ln(prior / proposal)."""
        found: Columns = {"log_weight": np.zeros(_AT_ONCE)}

        def add(name: str, draw: Draw) -> None:
            found[name], log_density = draw(rng, _AT_ONCE, found)
            found["log_weight"] -= log_density

        for name, draw in self.loose.items():
            add(name, draw)
        q, found["along"] = found["mass_ratio"], found["a_2"] * np.cos(found["tilt_2"])
        add("chi_eff", self.spin)
        cosine = ((1 + q) * found["chi_eff"] - q * found["along"]) / found["a_1"]
        found["tilt_1"] = np.arccos(cosine.clip(-1, 1))
        found["across"] = found["a_1"] * np.sin(found["tilt_1"])
        for name, draw in self.rest.items():
            add(name, draw)
        # Both cosines are uniform in the prior.
        found["log_weight"] += np.log((1 + q) / found["a_1"] / 2 / 2)
        allowed = (np.abs(cosine) < 1) & (np.abs(found["cosine"]) < 1)
        found = {name: values[allowed] for name, values in found.items()}

        turn, up = rng.uniform(0, 2 * np.pi, allowed.sum()), found["cosine"]
        source = self.axes @ [up, *(np.sqrt(1 - up**2) * [np.cos(turn), np.sin(turn)])]
        found["ra"] = (np.arctan2(source[1], source[0]) + self.sidereal) % (2 * np.pi)
        found["dec"] = np.arcsin(source[2])
        found["geocent_time"] = self.trigger + found["arrival"] + self.vertex @ source
        found |= {name: priors[name].rescale(rng.random(len(up))) for name in _FROM_PRIOR}
        for name in (*_LOOSE, "chirp_mass", "geocent_time"):
            with np.errstate(all="ignore"):
                found["log_weight"] += np.log(priors[name].prob(found[name]))
        return {name: values[found["log_weight"] > -np.inf] for name, values in found.items()}


def main() -> None:
    parser = record.make_parser(__doc__)
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    parser.add_argument("--draws", type=int, default=4_000_000)
    options = parser.parse_args()
    bilby.core.utils.logger.setLevel("ERROR")
    make = samplers.maker("GW151226", options.data)
    run = samplers.kept(options.outdir, "GW151226", make, samplers.SMC, 1)
    pilot, (likelihood, priors) = dict(zip(samplers.PARAMETERS, run.samples, strict=True)), make()
    proposal, rng = Proposal(pilot, likelihood.interferometers), np.random.default_rng(1)
    fixed, batches = {"phase": 0.0, "luminosity_distance": 500.0}, options.draws // _AT_ONCE
    weights, ra = [], []
    for _ in range(batches):
        found = proposal.draw(priors, rng)
        samples = {name: found[name] for name in samplers.PARAMETERS[:13]} | fixed
        logs = likelihood.log_likelihood_ratio_batch(samples, threads=1) + found["log_weight"]
        weights.append(np.exp(logs))
        ra.append(found["ra"])
    weight, arc = np.concatenate(weights), np.digitize(np.concatenate(ra), _EDGES) - 1
    log_evidence, weight = np.log(weight.sum() / (batches * _AT_ONCE)), weight / weight.sum()
    error = np.linalg.norm(weight)
    lines = [
        ["ln Bayes factor", f"{log_evidence:.2f} ± {error:.2f}", f"{run.log_bayes_factor:.2f}"]
    ]
    for index, (low, high) in enumerate(itertools.pairwise(_EDGES)):
        share, ours = weight @ (arc == index), np.mean((low < pilot["ra"]) & (pilot["ra"] < high))
        scatter = np.linalg.norm(weight * ((arc == index) - share))
        lines.append(
            [f"ra from {low:.2g} to {high:.2g}", f"{share:.1%} ± {scatter:.1%}", f"{ours:.1%}"]
        )
    header = ["", f"importance sampling, {error**-2:.0f} effective samples", "`smc_roq`"]
    record.publish(
        {"sky ring": record.table(header, lines)}, options.outdir / "sky_ring.md", options.docs
    )


if __name__ == "__main__":
    main()
