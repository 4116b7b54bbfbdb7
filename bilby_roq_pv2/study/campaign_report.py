"""What a campaign leaves for people: its table, its P-P plot and its page."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
from matplotlib import style
from matplotlib.figure import Figure

from bilby_roq_pv2._version import __version__
from bilby_roq_pv2.files import atomic_path
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.page import Page, new_figure
from bilby_roq_pv2.study.analysis import Analysis
from bilby_roq_pv2.study.folder import PAGE, PLOT, TABLE, Record
from bilby_roq_pv2.study.pp import Levels, p_values, pp_figure
from bilby_roq_pv2.study.settings import PathLike
from bilby_roq_pv2.study.text_table import write_csv

_SIGNIFICANCE = 0.01
_GOOD_EFFICIENCY = 0.999
_DETECTABLE = 8.0
_FEW = 20
_COLUMNS = {
    "network_snr": ("SNR", "{:.1f}"),
    "log_bayes_factor": ("ln B", "{:.1f}"),
    "samples": ("samples", "{:.0f}"),
    "reweighting_efficiency": ("efficiency", "{:.5%}"),
    "largest_log_likelihood_error": ("largest |ΔlnL|", "{:.1e}"),
}


@style.context("default")  # importing gwpy changes every font and grid
def write(
    folder: Path,
    table: pd.DataFrame,
    records: Mapping[int, Record],
    analysis: Analysis,
    label: str,
    injection_file: PathLike | None,
) -> None:
    """Write the three files, and put the p-values in the table's ``attrs``."""
    write_csv(table, folder / TABLE)
    done, page = table[table["status"] == "done"], Page(label or "Injection campaign")
    table.attrs["p_values"] = {}
    if len(done) < len(table):
        page.paragraph(
            f"{len(table) - len(done)} of {len(table)} injections failed. They are left out of the "
            "P-P test, which may bias it. The same command tries them again.",
            warning=True,
        )
    if len(done):
        levels = {name: done[f"{name}_level"].to_numpy() for name in analysis.reported_names()}
        table.attrs["p_values"] = p_values(levels, analysis.derived_names())
        _summary(page, done, records, table.attrs["p_values"]["combined"])
        caveats = {
            "zero noise": analysis.settings.zero_noise,
            "injections from a file": injection_file is not None,
            f"{len(table) - len(done)} failed and left out": len(done) < len(table),
        }
        caveat = "; ".join(text for text, applies in caveats.items() if applies)
        figure = _pp_section(
            page, levels, table.attrs["p_values"]["combined"], caveat, analysis.derived_names()
        )
        with atomic_path(folder / PLOT, overwrite=True) as temporary:
            figure.savefig(temporary, dpi=110)
        _accuracy_section(page, done, analysis.settings.check_samples)
    _injection_section(page, table, records)
    _settings_section(page, analysis, injection_file)
    page.save(folder / PAGE, overwrite=True)


def _summary(
    page: Page, done: pd.DataFrame, records: Mapping[int, Record], combined: float
) -> None:
    snrs, seconds = done["network_snr"], sum(one["cpu_seconds"] for one in records.values())
    loud = f"{(snrs > _DETECTABLE).sum()} above {_DETECTABLE:g}"
    page.table(
        [
            ("injections recovered", len(done)),
            ("combined p-value", f"{combined:.3g}"),
            ("lowest reweighting efficiency", f"{done['reweighting_efficiency'].min():.5%}"),
            ("network SNR", f"{snrs.min():.1f} to {snrs.max():.1f}; {loud}"),
            ("CPU time", f"{seconds:.0f} s; {seconds / len(done):.1f} s an injection"),
        ]
    )
    if warned := sum(bool(record["warnings"]) for record in records.values()):
        page.paragraph(f"Warnings for {warned} of the injections are listed below.", warning=True)


def _pp_section(
    page: Page, levels: Levels, combined: float, caveat: str, derived: Sequence[str]
) -> Figure:
    page.heading("P-P test")
    if caveat:
        text = (
            "A P-P test needs all of a set of draws from the prior, in noise, so its p-values may "
            f"mean nothing here ({caveat})."
        )
        page.paragraph(text, warning=True)
        logger.warning(text)
    elif combined < _SIGNIFICANCE:
        page.paragraph(
            f"The test fails: the combined p-value is below {_SIGNIFICANCE}. The usual cause is a "
            "sampler that has not converged: with dynesty_roq, raise nlive and naccept.",
            warning=True,
        )
    if len(next(iter(levels.values()))) < _FEW:
        page.paragraph("So few injections can show only a gross fault. A hundred is usual.")
    figure = pp_figure(levels, caveat, derived)
    page.figure(
        figure,
        "Right posteriors follow the diagonal. The grey bands hold 68, 95 and 99.7% of such curves "
        "at each level. The p-values are Kolmogorov-Smirnov's, combined by Fisher's method."
        + f" The combined one leaves out {', '.join(derived)}, which follow from others."
        * bool(derived),
    )
    return figure


def _accuracy_section(page: Page, done: pd.DataFrame, samples: int) -> None:
    page.heading("Against the full likelihood")
    poor = done["injection"][done["reweighting_efficiency"] < _GOOD_EFFICIENCY]
    if len(poor):
        numbers = ", ".join(map(str, poor))
        page.paragraph(f"The efficiency is below {_GOOD_EFFICIENCY:.1%} for {numbers}.", True)
    figure = new_figure()
    left, right = figure.subplots(1, 2)
    left.semilogy(done["network_snr"], (1 - done["reweighting_efficiency"]).clip(1e-16), ".")
    left.axhline(1 - _GOOD_EFFICIENCY, color="grey", linestyle="--")
    left.set(xlabel="network SNR", ylabel="1 − reweighting efficiency")
    right.semilogy(done["network_snr"], done["largest_log_likelihood_error"].clip(1e-16), ".")
    right.axhline(0.01, color="grey", linestyle="--")
    right.set(xlabel="network SNR", ylabel="largest |ΔlnL|")
    page.figure(
        figure,
        f"Up to {samples} samples of each posterior, against bilby's likelihood with LAL's "
        "waveform. The lines mark an efficiency of 99.9% and an error of 0.01.",
    )


def _injection_section(page: Page, table: pd.DataFrame, records: Mapping[int, Record]) -> None:
    page.heading("Injections")
    page.paragraph(f"{TABLE} also has each parameter's true value, median, 90% interval and level.")
    rows = []
    for row in table.to_dict("records"):
        record = records.get(row["injection"])
        cells = [form.format(row[name]) if record else "" for name, (_, form) in _COLUMNS.items()]
        note = " ".join(record["warnings"]) if record else f"Failed: {row['error']}"
        rows.append([f"{row['injection']} {row['label']}".strip(), *cells, note])
    page.table(rows, ["injection", *(title for title, _ in _COLUMNS.values()), "notes"])


def _settings_section(page: Page, analysis: Analysis, injection_file: PathLike | None) -> None:
    settings = analysis.settings
    files = {**settings.psd_files, **settings.asd_files}
    curves = (f"{name}: {files.get(name, 'default curve')}" for name in settings.detectors)
    band = f"{settings.minimum_frequency:g} to {settings.maximum_frequency:g} Hz"
    page.heading("Settings")
    lengths = f", nlive {settings.nlive}, naccept {settings.naccept}"
    page.table(
        [
            ("waveform", analysis.model.name),
            ("injections", f"{injection_file or 'drawn from the prior'}; made by LAL"),
            ("detectors", "; ".join(curves)),
            ("noise", "none" if settings.zero_noise else "Gaussian"),
            ("data", f"{analysis.duration:g} s, {band}"),
            ("reference frequency", f"{settings.reference_frequency:g} Hz"),
            ("basis", settings.basis or "chosen from the prior"),
            ("sampler", settings.sampler + lengths * (settings.sampler == "dynesty_roq")),
            ("seed", settings.seed),
            ("version", f"bilby_roq_pv2 {__version__}"),
        ]
    )
    page.heading(f"Prior: {analysis.prior_file}")
    rows = [(n, type(p).__name__, p.minimum, p.maximum) for n, p in analysis.priors.items()]
    rows = [(name, kind, f"{low:.12g}", f"{high:.12g}") for name, kind, low, high in rows]
    if analysis.time_name not in analysis.priors:
        rows.append((analysis.time_name, "Uniform", "trigger − 0.1 s", "trigger + 0.1 s"))
    page.table(rows, ["parameter", "kind", "from", "to"])
