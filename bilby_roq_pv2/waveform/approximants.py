"""The table of approximants: which have a model of our own. Every other goes through LAL."""

import functools
import json
import pkgutil

from bilby_roq_pv2.waveform.model import Flags, WaveformModel

#: bilby's default for black holes, and the waveform of files that name none.
DEFAULT_APPROXIMANT = "IMRPhenomPv2"
BACKENDS = ("numba", "lal")

# For each, its class and how the waveform arguments that LAL ignores for it begin. With any other
# argument it goes through LAL, unless its class takes that (`with_flags`).
# A class is imported, and compiled, only when it is used.
_IDLE_IN_PV2 = ("pn_", "mode_array", "numerical_relativity_file", "PhenomX")
_NATIVE = {
    "IMRPhenomPv2": ("bilby_roq_pv2.waveform.phenom_pv2.model:PhenomPv2", _IDLE_IN_PV2),
    "IMRPhenomPv2_NRTidal": ("bilby_roq_pv2.waveform.nrtidal.model:NRTidal", _IDLE_IN_PV2),
    "IMRPhenomPv2_NRTidalv2": ("bilby_roq_pv2.waveform.nrtidal.model:NRTidalv2", _IDLE_IN_PV2),
    "IMRPhenomXAS": ("bilby_roq_pv2.waveform.phenom_x.model:PhenomXAS", ()),
    "IMRPhenomXP": ("bilby_roq_pv2.waveform.phenom_x.model:PhenomXP", ()),
    "IMRPhenomXHM": ("bilby_roq_pv2.waveform.phenom_x.model:PhenomXHM", ()),
    "IMRPhenomXPHM": ("bilby_roq_pv2.waveform.phenom_x.model:PhenomXPHM", ()),
}


def get_model(
    name: str = DEFAULT_APPROXIMANT, flags: Flags | None = None, backend: str = "numba"
) -> WaveformModel:
    """The model of a `WaveformModel.name`, or of an approximant and bilby's waveform arguments.

    With ``backend="lal"`` it goes through LAL even if we have a model of our own.
    """
    if backend not in BACKENDS:
        raise ValueError(f"The waveform back end is {backend!r}: it must be one of {BACKENDS}.")
    approximant, brace, rest = str(name).partition("{")
    try:
        stated = json.loads(brace + rest) if brace else {}
    except ValueError as error:
        raise ValueError(
            f"The flags of the waveform {name!r} are not JSON ({error}). Write them as in "
            'IMRPhenomXPHM {"PhenomXPrecVersion": 320}.'
        ) from None
    approximant, flags = approximant.strip(), {**stated, **(flags or {})}
    for native, (_, ignored) in _NATIVE.items():
        if approximant.lower() == native.lower():
            approximant = native
            flags = _without(flags, ignored)
            if backend == "numba":
                plain = _native_model(native)
                if model := plain.with_flags(flags) if flags else plain:
                    return model
    from bilby_roq_pv2.waveform.lal.model import lal_model

    return lal_model(approximant, flags)


def _without(flags: Flags, ignored: tuple[str, ...]) -> dict[str, object]:
    given = {key: value for key, value in flags.items() if value is not None}
    if idle := {key: value for key, value in given.items() if key.startswith(ignored)}:
        from bilby_roq_pv2.waveform.lal.flags import refuse_unknown

        refuse_unknown(idle)
    return {key: value for key, value in given.items() if key not in idle}


def is_named_tidal(approximant: str) -> bool:
    """Whether one of LAL's approximants has tides, as far as its name says. LAL keeps no list."""
    is_post_newtonian = approximant.startswith(("TaylorT", "SpinTaylorT"))
    return is_post_newtonian or any(
        part in approximant for part in ("Tidal", "NSBH", "TEOB", "v2T", "v4T")
    )


@functools.cache
def _native_model(approximant: str) -> WaveformModel:
    return pkgutil.resolve_name(_NATIVE[approximant][0])()
