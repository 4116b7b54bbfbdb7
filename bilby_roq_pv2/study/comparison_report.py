"""What a comparison found, and its page and table."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from bilby.core.result import Result
from matplotlib import style

from bilby_roq_pv2._version import __version__
from bilby_roq_pv2.page import Page, new_figure
from bilby_roq_pv2.study.corner import COLOURS, Side, corner_figure, plain
from bilby_roq_pv2.study.reweighting import FEWEST_EFFECTIVE_SAMPLES, Reweighted
from bilby_roq_pv2.study.text_table import write_csv

PAGE, TABLE = "compare.html", "compare.csv"
_CORNER = (
    *("chirp_mass", "mass_ratio", "chi_eff", "chi_p", "lambda_tilde", "luminosity_distance"),
    "theta_jn",
)
# Chance takes a divergence over 20 bins to three times its mean once in 100,000 parameters.
_BEYOND_NOISE = 3.0
# Two likelihoods agree if reweighting keeps this share of the samples, and moves lnZ by less.
_LEAST_EFFICIENCY, _LARGEST_CHANGE = 0.99, 0.1


@dataclasses.dataclass(frozen=True)
class Comparison:
    """What was found.

    ``table`` has a row for each parameter: ``kl`` and ``js`` in bits, and the mean and the largest
    of each between seeds (``kl_noise``, ``kl_noise_largest``, ...). ``kl_from_weights`` is between
    the same samples with and without their weights. The table is empty if reweighting left too few
    samples. ``log_evidences`` has lnZ and its error, and ``seconds`` each step's wall time.
    """

    table: pd.DataFrame
    log_evidences: dict[str, tuple[float, float]]
    seconds: dict[str, float]
    reweighted: Reweighted | None = None
    #: The sentence with which the page opens.
    verdict: str = ""


class Notes(NamedTuple):
    """``pairs`` counts the pairs of runs that measured the noise.

    ``waveform`` is the one reweighted to, if that is another than the ``sampled`` one.
    ``data`` describes each different set of data, in the words of `describe_data`.
    """

    label: str
    pairs: int
    waveform: str | None
    truths: Mapping[str, float] | None
    sampled: str
    data: Sequence[str]


@style.context("default")  # importing gwpy changes every font and grid
def write(folder: Path, found: Comparison, sides: Sequence[Side], notes: Notes) -> Comparison:
    """Returns ``found`` with its verdict. With one side, reweighting left too few samples."""
    page = Page(notes.label or "Comparison of posteriors")
    agrees, sentence = verdict(found, notes)
    page.paragraph(sentence, warning=not agrees)
    if len(notes.data) == 1:
        page.paragraph(f"The data are {notes.data[0]}.")
    elif notes.data:
        both = "; the second's are ".join(notes.data)
        page.paragraph(f"The two are not of the same data. The first's are {both}.", warning=True)
    else:
        page.paragraph("The results do not say what data they are of.")
    waveforms = [("sampled waveform", notes.sampled)]
    waveforms += [("reweighted to", notes.waveform)] if notes.waveform else []
    page.table([*waveforms, *summary(found), ("version", f"bilby_roq_pv2 {__version__}")])
    if len(sides) == 2:
        page.heading("Posteriors")
        names = [name for name in _CORNER if name in found.table.index]
        names += [name for name in found.table.index if name not in names]
        counts = "; ".join(f"{side.name}: {len(side.samples)} samples" for side in sides)
        page.figure(
            corner_figure(sides, names[: len(_CORNER)], notes.truths),
            f"Contours hold 50 and 90%. Black lines mark the injection, if any. {counts}.",
        )
        _divergence_section(page, found.table, notes)
    if found.reweighted is not None:
        _weights_section(page, found.reweighted, notes)
    page.heading("Evidence")
    evidences = found.log_evidences.items()
    page.table([(k, f"{z:.2f} ± {error:.2f}") for k, (z, error) in evidences], ["run", "lnZ"])
    if found.seconds:
        page.heading("Time taken")
        page.table([(k, f"{time:.1f}") for k, time in found.seconds.items()], ["step", "seconds"])
    write_csv(found.table.reset_index(names="parameter"), folder / TABLE)
    page.save(folder / PAGE, overwrite=True)
    return dataclasses.replace(found, verdict=sentence)


def verdict(found: Comparison, notes: Notes) -> tuple[bool, str]:
    """Whether the two sides agree, and a sentence that says so."""
    table, weights = found.table, found.reweighted
    if not len(table):
        return False, (
            f"Reweighting left fewer than {FEWEST_EFFECTIVE_SAMPLES} effective samples, so no "
            "posterior is shown. Start from more samples (raise nlive), or sample with the other "
            "likelihood directly."
        )
    # A few pairs of runs can put one parameter's noise far too low.
    excess = table["kl"] / table["kl_noise"].clip(lower=table["kl_noise"].median())
    worst, is_noise = excess.idxmax(), excess.max() <= _BEYOND_NOISE
    noise = "the noise between seeds" if notes.pairs else "the number of samples explains"
    where = f"most in {worst} (Jensen-Shannon divergence {table['js'][worst]:.2g} bits)"
    if weights is None or notes.waveform:
        subject = "The two posteriors"
        if notes.waveform:
            subject = f"The posteriors for {notes.sampled} and {notes.waveform}"
        if is_noise:
            return True, f"{subject} agree: no parameter differs by clearly more than {noise}."
        return False, f"{subject} differ by more than {noise}, {where}."
    error = np.abs(weights.log_weights).max()
    figures = (
        f"lnL differs by at most {error:.2g}, and reweighting keeps {weights.efficiency:.3%} of "
        "the samples"
    )
    is_close = abs(weights.log_evidence_change) <= _LARGEST_CHANGE
    if not (is_close and weights.efficiency >= _LEAST_EFFICIENCY):
        return False, f"The ROQ likelihood does not agree with bilby's full one: {figures}."
    if is_noise:
        return True, f"The ROQ posterior agrees with that of bilby's full likelihood: {figures}."
    return False, (
        f"The two likelihoods agree on these samples, but the runs differ by more than {noise}, "
        f"{where}, so one may not have converged."
    )


def describe_data(result: Result) -> str | None:
    """What a result says of its data, as a phrase."""
    facts = (result.meta_data or {}).get("likelihood") or {}
    if not all(facts.get(key) is not None for key in ("interferometers", "duration", "start_time")):
        return None
    *others, last = sorted(facts["interferometers"]) or ["no named detector"]
    detectors = f"{', '.join(others)} and {last}" if others else last
    phrase = f"{facts['duration']:g} s from {detectors}, starting at GPS {facts['start_time']:.2f}"
    if not (injection := result.injection_parameters):
        return phrase
    mass = injection.get("chirp_mass")
    return f"{phrase}, with an injected signal" + (f" of chirp mass {mass:.4g} M☉" if mass else "")


def summary(found: Comparison) -> list[tuple[str, str]]:
    """The main figures, as labels and texts."""
    rows, table, weights = [], found.table, found.reweighted
    for kind in ("kl", "js") if len(table) else ():
        for column, words in ((kind, ""), (f"{kind}_noise", " from noise alone")):
            values = table[column]
            largest = table[column + "_largest" * bool(words)].max()
            text = f"median {values.median():.2g}, largest {largest:.2g} bits"
            rows.append((f"{kind.upper()} divergence{words}", text))
    if "kl_from_weights" in table:
        text = f"largest {table['kl_from_weights'].max():.2g} bits"
        rows.append(("KL divergence from the weights alone", text))
    if weights is not None:
        change = f"{weights.log_evidence_change:.2g} ± {weights.log_evidence_change_error:.1g}"
        rows += [
            ("reweighting efficiency", f"{weights.efficiency:.5%}"),
            ("effective samples", f"{weights.effective_samples:.1f} of {len(weights.samples)}"),
            ("largest |ΔlnL|", f"{np.abs(weights.log_weights).max():.2g}"),
        ]
        rows += [("change in lnZ by reweighting", change)] * bool(len(table))
    return rows


def _divergence_section(page: Page, table: pd.DataFrame, notes: Notes) -> None:
    page.heading("Divergences")
    noise = (
        f"The noise is the divergence between ROQ runs that differ only in their seed, over "
        f"{notes.pairs} pairs. With few pairs, many a parameter exceeds it by chance: compare the "
        "medians."
        if notes.pairs
        else "The noise is the divergence after dealing the samples out again at random. A "
        "sampler's own error comes on top of that."
    )
    page.paragraph(f"In bits, from 20 bins of equal probability. {noise}")
    if notes.waveform:
        page.paragraph(
            "The noise includes that of the uneven weights. Phase and time are left out: the two "
            "waveforms define them differently."
        )
    figure = new_figure(11, 4.2)
    axes, places = figure.subplots(), np.arange(len(table))
    axes.bar(places, table["kl_noise_largest"], color="0.88", label="noise, largest")
    axes.bar(places, table["kl_noise"], color="0.7", label="noise, mean")
    axes.plot(places, table["kl"], "o", color=COLOURS[1], label="found")
    axes.set_xticks(places, [plain(name) for name in table.index], rotation=40, ha="right")
    axes.set_ylabel("KL divergence (bits)")
    if table["kl"].max() > 20 * table["kl_noise"].median() > 0:
        axes.set_yscale("log")
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    page.figure(figure, "Each parameter's KL divergence, in front of the noise.")
    header = [f"{kind}{end}" for kind in ("KL", "JS") for end in ("", " noise", " largest noise")]
    shown = table.iloc[:, : len(header)]
    rows = [[name, *(f"{value:.4f}" for value in row)] for name, row in shown.iterrows()]
    page.table(rows, ["parameter", *header])


def _weights_section(page: Page, reweighted: Reweighted, notes: Notes) -> None:
    page.heading("ΔlnL on the posterior samples")
    figure = new_figure(11, 3.2)
    axes, values = figure.subplots(), reweighted.log_weights
    axes.hist(values[np.isfinite(values)], bins=60, color=COLOURS[0])
    axes.set(xlabel="ΔlnL", ylabel="samples")
    page.figure(
        figure,
        f"{notes.waveform} less {notes.sampled}, each integrated over phase and time."
        if notes.waveform
        else "bilby's full likelihood with LAL's waveform less the ROQ's, with no marginalisation.",
    )
