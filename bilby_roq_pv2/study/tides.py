"""Tidal deformabilities in a study's priors, injections and posteriors."""

from collections.abc import Mapping

from bilby.core.prior import Constraint, Prior
from bilby.gw import conversion, source

from bilby_roq_pv2.parameters import TIDAL_NAMES, Values
from bilby_roq_pv2.waveform.model import TIDES, WaveformModel

#: The one of bilby's source models that passes tides on to LAL.
TIDAL_SOURCE_MODEL = source.lal_binary_neutron_star
_TILDE, _DELTA = "lambda_tilde", "delta_lambda_tilde"
_COMPLETE = ({*TIDES}, {_TILDE, _DELTA}, {_TILDE}, {"lambda_1"})
_NO_LIMIT = 1e12  # bilby cannot read an infinite one back from a result


def tidal_priors(priors: Mapping[str, Prior], model: WaveformModel, file: str) -> dict[str, Prior]:
    """Refuse tides that the model would ignore or lack. Returns the constraints that it needs."""
    names = [k for k in TIDAL_NAMES if k in priors and not isinstance(priors[k], Constraint)]
    if not model.has_tides:
        if idle := [name for name in names if getattr(priors[name], "peak", None) != 0]:
            raise ValueError(
                f"{file}: {idle[0]} is no parameter of {model.approximant}, which has no tides. "
                "Remove it, or name a waveform that has them, such as IMRPhenomPv2_NRTidalv2."
            )
        return {}
    if set(names) not in _COMPLETE:
        raise ValueError(
            f"{model.approximant} has tides, but {file} has {', '.join(names) or 'none'}. Give a "
            f"prior file with lambda_1 and lambda_2 (0 for a black hole), or {_TILDE} and {_DELTA}."
        )
    # Part of any such prior has a negative Λ, which no star has and LAL refuses.
    missing = [name for name in TIDES if _DELTA in names and name not in priors]
    return {name: Constraint(0, _NO_LIMIT, name) for name in missing}


def lambdas(samples: Mapping[str, Values]) -> dict[str, Values]:
    """Those of Λ1 and Λ2 that the samples give, or that follow from them and their masses."""
    given = {name: samples[name] for name in TIDAL_NAMES if name in samples}
    # Stated ones come first: made again from Λ̃, a Λ of 0 can be rounded to a negative one.
    if not given.keys() >= {*TIDES} and (_TILDE in given or given.keys() == {"lambda_1"}):
        masses = {name: samples[name] for name in ("mass_1", "mass_2")}
        given = conversion.convert_to_lal_binary_neutron_star_parameters(given | masses)[0]
    return {name: given[name] for name in TIDES if name in given}
