"""Compare our posterior with a reference, beside the noise between seeds.

Ours is run with several seeds. The first run is the one compared. A reference by reweighting starts
from the second, so that the two share no samples. Every other pair of runs measures the noise.
"""

import contextlib
import itertools
import json
import numbers
import shutil
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import bilby
import numpy as np
import pandas as pd
from bilby.core.likelihood import Likelihood
from bilby.core.prior import PriorDict
from bilby.core.result import Result
from bilby.core.sampler.base_sampler import ResumeError
from scipy.special import softmax

from bilby_roq_pv2.files import atomic_path, refuse_existing
from bilby_roq_pv2.likelihood import PrecessingROQLikelihood
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.parallel import available_cores
from bilby_roq_pv2.parameters import TIDAL_NAMES
from bilby_roq_pv2.study import comparison_report as report
from bilby_roq_pv2.study.analysis import run_sampler, sampled_priors, seed_for
from bilby_roq_pv2.study.comparison_report import Comparison
from bilby_roq_pv2.study.corner import Side
from bilby_roq_pv2.study.divergence import Column, divergences, shuffled_divergences
from bilby_roq_pv2.study.recovery import result_bytes
from bilby_roq_pv2.study.reweighting import Reweighted, require_waveform, reweight
from bilby_roq_pv2.study.settings import PathLike, Settings, require_count, require_sampler
from bilby_roq_pv2.study.target import Target

__all__ = ["Comparison", "compare", "compare_results"]

_CHECKPOINTS = "compare_checkpoints"
_FREE = ("npool", "print_progress", "check_point_delta_t")  # may change when resuming
_CONVENTIONS = ("phase", "_time")  # the ends of names that each waveform defines in its own way
_PARAMETERS = (
    *("chirp_mass", "mass_ratio", "mass_1_source", "mass_2_source", "chi_eff", "chi_p", "a_1"),
    *("a_2", "tilt_1", "tilt_2", "phi_12", "phi_jl", "luminosity_distance", "theta_jn", "psi"),
    *("phase", "ra", "dec", "geocent_time", *TIDAL_NAMES),
)


def compare(
    likelihood: PrecessingROQLikelihood,
    outdir: PathLike,
    *,
    reference: str = "reweight",
    waveform: str | None = None,
    runs: int = 3,
    seed: int = 1,
    sampler: str = Settings.sampler,
    sampler_options: Mapping[str, object] | None = None,
    injection_parameters: Mapping[str, float] | None = None,
    label: str = "",
    workers: int | None = 1,
    overwrite: bool = False,
) -> Comparison:
    """Sample with ``likelihood`` and its priors, and compare with bilby's full likelihood.

    ``reference`` is ``"reweight"``, or ``"run"`` for a run of bilby's likelihood on bilby's walker.
    The sampled waveform is the likelihood's, and ``waveform`` names another to reweight to.
    ``runs`` is the number of our runs, and ``sampler_options`` go to ``sampler``. With
    ``workers`` other than 1 (None: one a core), a script needs ``if __name__ == "__main__":``.
    ``outdir`` gets ``compare.html``, ``compare.csv`` and each result. An interrupted comparison
    resumes its runs.
    """
    folder, priors = Path(outdir), sampled_priors(likelihood)
    _check_request(reference, waveform, runs, seed, workers)
    require_sampler(sampler)
    labels = [f"roq_{index}" for index in range(runs)]
    check_outdir(folder, overwrite, [f"{name}_result.hdf5" for name in (*labels, "reference")])
    if waveform is not None:
        require_waveform(likelihood, waveform)
        _require_more_than_conventions(likelihood.priors)
    options = {"nlive": Settings.nlive, "naccept": Settings.naccept, **(sampler_options or {})}
    options["npool"], seconds = workers or available_cores(), {}
    checkpoints = folder / _CHECKPOINTS
    _claim_checkpoints(checkpoints, options)

    def run(sampled: Likelihood, name: str, index: int) -> Result:
        logger.info(f"Sampling: {name}.")
        own = seed_for(seed, index, "sampler")
        # bilby's likelihood has no compiled form, which smc_roq needs.
        kind = sampler if sampled is likelihood else "dynesty_roq"
        try:
            result = run_sampler(sampled, priors, checkpoints, f"{own}", kind, seed=own, **options)
        except ResumeError as error:
            raise ValueError(
                f"{checkpoints} holds an interrupted comparison that cannot be resumed with these "
                "data, priors and sampler. Delete that folder, or use another outdir."
            ) from error
        result.label, seconds[name] = name, float(result.sampling_time)
        result.injection_parameters = injection_parameters and dict(injection_parameters)
        return result

    ours = [run(likelihood, name, index) for index, name in enumerate(labels)]
    logger.info(f"Reweighting {len(ours[1].posterior)} samples.")
    start = time.monotonic()
    reweighted = reweight(ours[1], likelihood, waveform, seed=seed, workers=workers)
    seconds["reweighting"] = time.monotonic() - start
    pairs = list(itertools.combinations([result.posterior for result in ours], 2))
    if reference == "run":
        other, weights = run(likelihood.full_likelihood(), "reference", runs), None
        samples, name = other.posterior, "full likelihood, own run"
        other.meta_data["likelihood"] |= _waveform_facts(likelihood, None)
    else:
        facts = _waveform_facts(likelihood, waveform)
        other, pairs = _reweighted_result(ours[1], reweighted, facts), pairs[1:]
        samples, weights = reweighted.samples, softmax(reweighted.log_weights)
        name = f"{waveform or 'full likelihood'}, reweighted"
    evidences = {result.label: _evidence(result) for result in ours}
    table, sides = pd.DataFrame(), [Side("ROQ", ours[0].posterior)]
    if other is not None:
        evidences[name] = _evidence(other)
        sides.append(Side(name, samples, weights))
        table = _table(sides, ours[0].search_parameter_keys, pairs)
        if waveform is not None:
            table = table[~table.index.str.endswith(_CONVENTIONS)]
    found = Comparison(table, evidences, seconds, reweighted)
    (folder / "reference_result.hdf5").unlink(missing_ok=True)
    for result in filter(None, [*ours, other]):
        with atomic_path(folder / f"{result.label}_result.hdf5", overwrite) as temporary:
            temporary.write_bytes(result_bytes(result))
    sampled, data = _waveform_of(ours[0]), _data_of(ours[:1])
    notes = report.Notes(label, len(pairs), waveform, injection_parameters, sampled, data)
    found = report.write(folder, found, sides, notes)
    shutil.rmtree(checkpoints, ignore_errors=True)
    return found


def compare_results(
    first: Result | PathLike,
    second: Result | PathLike,
    outdir: PathLike,
    *,
    label: str = "",
    overwrite: bool = False,
) -> Comparison:
    """Compare two bilby results, or their HDF5 or JSON files. The second is the reference.

    With no further seeds, the noise is found by dealing the samples out again at random. A
    sampler's own error comes on top of that.
    """
    folder = Path(outdir)
    check_outdir(folder, overwrite)
    results = [_read_result(one) for one in (first, second)]
    names = [f"{index}: {result.label}" for index, result in enumerate(results, 1)]
    sides = [Side(name, one.posterior) for name, one in zip(names, results, strict=True)]
    table = _table(sides, results[0].search_parameter_keys or [], [])
    evidences = {name: _evidence(one) for name, one in zip(names, results, strict=True)}
    seconds = {
        name: float(one.sampling_time)
        for name, one in zip(names, results, strict=True)
        if isinstance(one.sampling_time, int | float)
    }
    found = Comparison(table, evidences, seconds)
    waveforms = " and ".join(dict.fromkeys(map(_waveform_of, results)))
    truths = results[0].injection_parameters
    notes = report.Notes(label, 0, None, truths, waveforms, _data_of(results))
    return report.write(folder, found, sides, notes)


def check_outdir(folder: Path, overwrite: bool, others: Sequence[str] = ()) -> None:
    """Refuse, before any work is done, to replace an earlier comparison."""
    if not overwrite:
        for name in (report.PAGE, report.TABLE, *others):
            refuse_existing(folder / name, "pass --force (in Python, overwrite=True)")
    folder.mkdir(parents=True, exist_ok=True)


def _claim_checkpoints(folder: Path, options: Mapping[str, object]) -> None:
    """The sampler refuses a checkpoint of other data, but would resume one with other settings."""
    numeric = {k: v for k, v in options.items() if isinstance(v, numbers.Real) and k not in _FREE}
    wanted = json.dumps(numeric | {"sample": options.get("sample")}, sort_keys=True, default=str)
    path = folder / "options.json"
    if any(folder.glob("*_resume.pickle")) and path.exists() and path.read_text() != wanted:
        raise ValueError(
            f"{folder} holds an interrupted comparison with the sampler options {path.read_text()}"
            ". Use those, or delete that folder."
        )
    with atomic_path(path, overwrite=True) as temporary:
        temporary.write_text(wanted)


def _check_request(
    reference: str, waveform: str | None, runs: int, seed: int, workers: int | None
) -> None:
    if reference not in ("reweight", "run"):
        raise ValueError(f"reference is {reference!r}: give 'reweight' or 'run'.")
    if reference == "run" and waveform is not None:
        raise ValueError(
            "Another waveform is reached only by reweighting. To compare with a run of it, make "
            "that run with bilby and compare the two result files."
        )
    require_count("runs", runs, 3 if reference == "reweight" else 2)
    require_count("seed", seed, 0)
    require_count("workers", 1 if workers is None else workers, 1)


def _require_more_than_conventions(priors: PriorDict) -> None:
    free = [name for name, prior in priors.items() if not getattr(prior, "is_fixed", True)]
    if all(name.endswith((*_CONVENTIONS, "time_jitter")) for name in free):
        raise ValueError(
            "Only phase and time are free, and two waveforms define those differently. Give "
            "another parameter a prior with a range."
        )


def _evidence(result: Result) -> tuple[float, float]:
    values = (result.log_evidence, result.log_evidence_err)
    value, error = (np.nan if one is None else float(one) for one in values)
    return value, error


def _waveform_of(result: Result) -> str:
    facts = (result.meta_data or {}).get("likelihood") or {}
    approximant = (facts.get("waveform_arguments") or {}).get("waveform_approximant", "not stated")
    return str(facts.get("roq", {}).get("waveform", approximant))


def _data_of(results: Sequence[Result]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(report.describe_data, results))))


def _waveform_facts(likelihood: PrecessingROQLikelihood, waveform: str | None) -> dict[str, object]:
    """What bilby's waveform plots and PESummary read from the result of the reference."""
    target = Target.sampled_by(likelihood) if waveform is None else Target.named(waveform)
    generator = target.likelihood(likelihood).waveform_generator
    return {name: value for name, value in likelihood.meta_data.items() if name != "roq"} | {
        "frequency_domain_source_model": generator.frequency_domain_source_model,
        "waveform_arguments": generator.waveform_arguments,
    }


def _reweighted_result(
    result: Result, reweighted: Reweighted, facts: Mapping[str, object]
) -> Result | None:
    """An ordinary result, or None if there are too few samples for one."""
    try:
        posterior = reweighted.posterior
    except ValueError as refusal:
        logger.warning(refusal)
        return None
    change = reweighted.log_evidence_change
    return bilby.gw.result.CBCResult(
        label="reference",
        sampler="reweighting",
        search_parameter_keys=result.search_parameter_keys,
        priors=result.priors,
        injection_parameters=result.injection_parameters,
        meta_data={
            "likelihood": dict(facts),
            "reweighting": {"from": result.label, "efficiency": reweighted.efficiency},
        },
        posterior=posterior,
        log_evidence=result.log_evidence + change,
        log_evidence_err=np.hypot(result.log_evidence_err, reweighted.log_evidence_change_error),
        log_noise_evidence=result.log_noise_evidence,
        log_bayes_factor=result.log_bayes_factor + change,
    )


def _read_result(source: Result | PathLike) -> Result:
    if isinstance(source, Result):
        result = source
    else:
        path = Path(source)
        path.stat()
        if path.suffix not in (".hdf5", ".h5", ".json", ".gz"):
            raise ValueError(f"{path} is no bilby result in HDF5 or JSON. Pickles are not read.")
        try:
            if path.suffix in (".json", ".gz"):
                result = Result.from_json(str(path))
            else:  # from an open file, which HDF5 does not try to lock
                with path.open("rb") as file:
                    result = Result.from_hdf5(file)
        except Exception as error:  # bilby lets through whatever its decoders raise
            raise ValueError(f"bilby cannot read {path} as a result: {error}") from None
    with contextlib.suppress(ValueError):
        if len(result.posterior) > 1:
            return result
    raise ValueError(f"The result {result.label!r} has no posterior samples.")


def _names(sides: Sequence[Side], sampled: Sequence[str]) -> list[str]:
    """The usual parameters and the sampled ones, if both sides have them and one varies them."""
    tables = [side.samples.select_dtypes("number") for side in sides]
    shared = [
        name
        for name in dict.fromkeys([*_PARAMETERS, *sampled])
        if name != "time_jitter"
        and all(name in table and np.isfinite(table[name]).all() for table in tables)
    ]
    names = [name for name in shared if any(_varies(table[name]) for table in tables)]
    if not names:
        raise ValueError("The two posteriors have no free parameter in common.")
    return names


def _varies(values: pd.Series) -> bool:
    """A column that follows from fixed ones may still differ by rounding."""
    return bool(np.ptp(values) > 2e-14 * np.abs(values).max())


def _table(
    sides: Sequence[Side],
    sampled: Sequence[str],
    pairs: Sequence[tuple[pd.DataFrame, pd.DataFrame]],
) -> pd.DataFrame:
    ours, reference = sides
    rows, rng = {}, np.random.default_rng(0)

    def noise_between(first: Column, second: Column) -> tuple[float, float]:
        """Uneven weights add noise of their own, so the pairs get them too, dealt at random."""
        weights = reference.weights
        return divergences(
            second, first, None if weights is None else rng.choice(weights, len(second))
        )

    for name in _names(sides, sampled):
        values = reference.samples[name].to_numpy(), ours.samples[name].to_numpy()
        noise = [noise_between(first[name], second[name]) for first, second in pairs]
        noise = noise or shuffled_divergences(*values)
        found = divergences(*values, reference.weights)
        rows[name] = np.column_stack([found, np.mean(noise, axis=0), np.max(noise, axis=0)]).ravel()
    columns = [kind + end for kind in ("kl", "js") for end in ("", "_noise", "_noise_largest")]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")
    if reference.weights is not None:
        same = [reference.samples[name] for name in rows]
        table["kl_from_weights"] = [divergences(x, x, reference.weights)[0] for x in same]
    return table
