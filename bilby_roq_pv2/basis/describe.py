"""A basis in words and tables, for the command line, the report and exported files."""

import math
from collections.abc import Mapping
from typing import Any

from bilby_roq_pv2.basis.patch import Interpolant
from bilby_roq_pv2.basis.recipe import Basis
from bilby_roq_pv2.domain import FAST_WINDING, FENCE_MARGIN, MAXIMUM_LAMBDA, Domain
from bilby_roq_pv2.waveform.approximants import get_model
from bilby_roq_pv2.waveform.model import COLUMNS

#: A certificate's errors, and what each is.
ERROR_LABELS = {
    "linear": "squared error, linear",
    "quadratic": "squared error, quadratic",
    "log_likelihood": "predicted error in lnL",
}
PATCH_COLUMNS = ("patch", "chirp mass", "mass ratio", "spins to", "masses", "fence", "nodes")


def span(limits: tuple[float, float], digits: int = 7) -> str:
    """A range such as ``20 to 45``."""
    low, high = (f"{limit:.{digits}g}" for limit in limits)
    return f"from {low}" if limits[1] == math.inf else f"{low} to {high}"


def domain_text(domain: Domain) -> str:
    """A domain's ranges, without its fence."""
    text = (
        f"chirp mass {span(domain.chirp_mass)}, mass ratio {span(domain.mass_ratio, 4)}, "
        f"spins to {domain.maximum_spin[0]:.4g} and {domain.maximum_spin[1]:.4g}"
    )
    if domain.component_mass != (0.0, math.inf):
        text += f", each mass {span(domain.component_mass)}"
    if domain.maximum_spin_component < max(domain.maximum_spin):
        text += f", |chi_1|, |chi_2| and chi_p to {domain.maximum_spin_component:.4g}"
    return text


def fence_text(fence: str) -> str:
    """The condition that puts a binary behind a fence."""
    if fence == "winding":
        return (
            f"{fence_text('fence')}; and |p (s^2 - p/4)| > {FAST_WINDING:g}, with q = m2/m1, "
            "p = (chi_p/q)^2 and s = chi_1/q + chi_2"
        )
    return {
        "none": "nothing is left out",
        "rough": "any waveform that a call finds too rough for the nodes",
        "wedge": "chi_1 <= 0.4 - 7 eta",
        "fence": (
            f"1 + (chi_1 m1^2 + chi_2 m2^2) / L <= {FENCE_MARGIN}, with m1 + m2 = 1, m1 >= m2, "
            "eta = m1 m2, L = eta (1/v + a v + b v^3), a = 3/2 + eta/6, "
            "b = 27/8 - 19 eta/8 - eta^2/24 and v^2 = (sqrt(a^2 + 12 b) - a) / (6 b)"
        ),
    }[fence]


def fence_sentences(basis: Basis) -> list[str]:
    """What each of a basis's fences leaves out."""
    fences = sorted({patch.domain.fence for patch in basis.patches} - {"none"})
    names = {"winding": "winding fence", "rough": "fence on roughness"}
    return [f"The {names.get(one, one)} leaves out {fence_text(one)}." for one in fences]


def tides_text(basis: Basis) -> str | None:
    """The tides that a basis of ours holds, if it holds any."""
    rule = basis.patches[0].linear
    if not isinstance(rule, Interpolant) or rule.points.shape[1] == len(COLUMNS):
        return None
    model = get_model(basis.waveform)
    others = "".join(f", for {name} too" for name in model.shares_bases_with)
    return f"lambda_1 and lambda_2 0 to {MAXIMUM_LAMBDA:g}{others}" if model.has_tides else None


def band(basis: Basis) -> tuple[float, float]:
    """The frequencies (Hz) that every patch serves."""
    low = max(patch.minimum_frequency for patch in basis.patches)
    return low, min(patch.maximum_frequency for patch in basis.patches)


def rough_share(basis: Basis) -> float:
    """The largest share of a patch's draws that calls find rough, and hand to the fallback."""
    return max(entry.get("rough_share", 0) for entry in basis.certificate.get("patches") or [{}])


def facts(basis: Basis) -> list[tuple[str, str]]:
    """Labelled lines on a basis and its certificate."""
    rows = [("name", basis.name), ("waveform", basis.waveform), ("hash", basis.hash)]
    rows += [("tides", tides)] if (tides := tides_text(basis)) else []
    rows += [("band", f"{span(band(basis))} Hz")]
    certificate = basis.certificate
    if "errors" not in certificate:
        return [*rows, ("certificate", "none: only the likelihood's start-up check tests it")]
    settings = certificate.get("settings", {})
    verdict = "passed" if certificate["passed"] else "FAILED"
    rows += [("certificate", f"{verdict} on {certificate['draws']:,} fresh draws and a hill-climb")]
    if certificate.get("shrunk"):
        rows += [("shrunk", "part of the domain asked for is left to the fallback")]
    if rough := rough_share(basis):
        rows += [("found rough", f"up to {rough:.1%} of a patch's draws, which the fallback takes")]
    rows += [("largest errors", errors_text(certificate["errors"]))]
    for key, label in (("uniform_grid", "on the uniform grid"), ("lal", "with LAL")):
        if confirmed := certificate.get("confirmed", {}).get(key):
            rows += [(label, f"{errors_text(confirmed['errors'])} (worst {confirmed['draws']:,})")]
    if settings and "share_above_tolerance" in certificate:
        limit = f"{settings['log_likelihood_tolerance']:g} at SNR {settings['snr']:g}"
        rows += [
            (f"lnL error above {limit}", f"{certificate['share_above_tolerance']:.4%} of draws")
        ]
    return [*rows, ("settings", ", ".join(f"{key}={value}" for key, value in settings.items()))]


def errors_text(errors: Mapping[str, Any]) -> str:
    return "linear {linear:.1e}, quadratic {quadratic:.1e}, lnL {log_likelihood:.2g}".format(
        **errors
    )


def patch_rows(basis: Basis) -> list[tuple[str, ...]]:
    """A row of `PATCH_COLUMNS` for each patch. Nodes are linear/quadratic, or shared."""
    return [
        (
            str(index),
            span(patch.domain.chirp_mass),
            span(patch.domain.mass_ratio, 4),
            "{:.4g}, {:.4g}".format(*patch.domain.maximum_spin),
            span(patch.domain.component_mass),
            patch.domain.fence,
            patch.size_text,
        )
        for index, patch in enumerate(basis.patches)
    ]
