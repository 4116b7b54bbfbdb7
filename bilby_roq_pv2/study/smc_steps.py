"""Going on to another waveform's posterior by SMC, where weights alone leave too few samples."""

import copy
import dataclasses
import tempfile
from typing import NoReturn

import numpy as np
import pandas as pd
from bilby.core.likelihood import Likelihood
from bilby.core.prior import PriorDict
from bilby.core.result import Result
from bilby.gw.result import CBCResult

from bilby_roq_pv2.likelihood import PrecessingROQLikelihood
from bilby_roq_pv2.priors.transform import Floats
from bilby_roq_pv2.sampler.options import Option
from bilby_roq_pv2.sampler.results import bilby_seeded
from bilby_roq_pv2.sampler.smc.plugin import SMCROQ
from bilby_roq_pv2.sampler.smc.run import Run
from bilby_roq_pv2.sampler.smc.warm import Samples, WarmRun
from bilby_roq_pv2.sampler.workers import Workers
from bilby_roq_pv2.study.analysis import run_sampler, sampled_priors
from bilby_roq_pv2.study.target import Target
from bilby_roq_pv2.waveform.approximants import get_model

_LABEL = "reweighted"


class _FromSamples(SMCROQ):
    """``smc_roq``, started from a table of samples with a column ``log_weight``."""

    def __init__(
        self, likelihood: Likelihood, priors: PriorDict, samples: pd.DataFrame, **kwargs: Option
    ) -> None:
        self._table = samples
        super().__init__(likelihood, priors, **kwargs)

    def _new_run(self, workers: Workers) -> Run:
        names = list(self.search_parameter_keys)
        if missing := [name for name in names if name not in self._table]:
            raise ValueError(f"SMC steps need the sampled {missing[0]}, which the samples lack.")
        samples = Samples(self._table[names].to_numpy(float), self._table["log_weight"].to_numpy())
        wanted = self.kwargs["effective_samples"]
        return WarmRun(workers, self._allowed_share.value, wanted, self._new_rng(), samples)

    def _hand_over(self, reason: str) -> NoReturn:
        raise ValueError(
            f"SMC steps need compiled code, but {reason}. Sample with the other waveform directly."
        )


def require_steps(likelihood: PrecessingROQLikelihood, waveform: str | None) -> None:
    """Raise now what `take_steps` would raise only after the weights are made."""
    if waveform is None:
        raise ValueError("SMC steps lead to another waveform. Name it, or leave out `at_least`.")
    try:
        get_model(waveform)
    except ValueError as refusal:
        raise ValueError(f"SMC steps need a waveform that can be sampled. {refusal}") from None
    if likelihood.calibration_marginalization:
        raise ValueError(
            "SMC steps cannot take over the response curves of calibration_marginalization. "
            "Sample with the other waveform directly."
        )


def take_steps(
    samples: pd.DataFrame,
    log_weights: Floats,
    likelihood: PrecessingROQLikelihood,
    waveform: str,
    at_least: int,
    seed: int,
    threads: int,
) -> Result:
    """The result for ``waveform``, from samples that have its phase and time already."""
    table = samples.assign(log_weight=log_weights)[np.isfinite(log_weights)]
    if "delta_phase" in likelihood.priors:
        cosine = table["cos_theta_jn"] if "cos_theta_jn" in table else np.cos(table["theta_jn"])
        table["delta_phase"] = (table["phase"] + np.sign(cosine) * table["psi"]) % (2 * np.pi)
    with tempfile.TemporaryDirectory() as folder, bilby_seeded(seed):
        new = _likelihood_with(likelihood, waveform)
        priors = sampled_priors(new)
        priors.fill_priors()
        # bilby takes a sampler without a name only ready-made.
        sampler = _FromSamples(
            new,
            priors,
            table,
            outdir=folder,
            label=_LABEL,
            use_ratio=True,
            meta_data={"likelihood": new.meta_data},
            result_class=CBCResult,
            effective_samples=at_least,
            seed=seed,
            npool=threads,
            check_point=False,
        )
        result = run_sampler(new, priors, folder, _LABEL, sampler)
    result.outdir = "."
    return result


def _likelihood_with(old: PrecessingROQLikelihood, waveform: str) -> PrecessingROQLikelihood:
    """The same analysis, with the time sampled, and the phase too if there are higher modes."""
    target = Target.named(waveform)
    if not Target.sampled_by(old).has_tides:
        target = dataclasses.replace(target, has_tides=False)
    generator = target.likelihood(old).waveform_generator
    generator.parameter_conversion = old.waveform_generator.parameter_conversion
    return PrecessingROQLikelihood(
        old.interferometers,
        generator,
        priors=copy.deepcopy(old.priors),
        distance_marginalization=old.distance_marginalization,
        phase_marginalization=old.phase_marginalization and get_model(waveform).is_quadrupolar,
        reference_frame=old.reference_frame,
        time_reference=old.time_reference,
        precision=old.meta_data["roq"]["precision"],
    )
