"""From bilby's waveform arguments to LAL's dictionary. Each is honoured, or refused by name."""

import lal
import lalsimulation
import numpy as np

from bilby_roq_pv2.waveform.model import Flags

#: LAL's own multibanding acts only on an even grid, and its error is beyond our tolerance.
NO_MULTIBANDING = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}

# bilby's names that are not LAL's, with LAL's and the default.
_RENAMED = {
    "pn_spin_order": ("PNSpinOrder", -1),
    "pn_tidal_order": ("PNTidalOrder", -1),
    "pn_phase_order": ("PNPhaseOrder", -1),
    "pn_amplitude_order": ("PNAmplitudeOrder", 0),
    "numerical_relativity_file": ("NumRelData", None),
    "mode_array": ("ModeArray", None),
}
_INSERT = "SimInspiralWaveformParamsInsert"


def refuse_unknown(arguments: Flags) -> None:
    """Those that LAL has no flag for."""
    for name, value in arguments.items():
        lals_name = _RENAMED.get(name, (name,))[0]
        if not hasattr(lalsimulation, _INSERT + lals_name) or name.startswith("TidalLambda"):
            raise ValueError(
                f"The waveform argument {name}={value!r} is not supported: LAL has no such flag. "
                "Check its spelling, or leave it out."
            )


def plain_flags(arguments: Flags) -> dict[str, object]:
    """Those that are not at their defaults, written in one way, so that equal ones compare so."""
    refuse_unknown(arguments)
    flags: dict[str, object] = {}
    for name, value in arguments.items():
        default = _RENAMED.get(name, (name, None))[1]
        plain = _modes(value) if name == "mode_array" else np.asarray(value).tolist()
        if plain is not None and plain != default and name not in NO_MULTIBANDING:
            flags[name] = int(plain) if isinstance(plain, float) and plain.is_integer() else plain
    make_dictionary(flags)
    return flags


def _modes(mode_array: object) -> list[list[int]] | None:
    if mode_array is None:
        return None
    try:
        # bilby_pipe passes the numbers as text.
        pairs = np.array(mode_array, dtype=float)
        if pairs.shape[1:] == (2,) and len(pairs) and np.all(pairs % 1 == 0):
            return np.unique(pairs.astype(int), axis=0).tolist()
    except (TypeError, ValueError):
        pass
    raise ValueError(f"The mode_array is {mode_array!r}. Give pairs, such as [[2, 2], [2, -2]].")


def make_dictionary(flags: Flags) -> lal.Dict:
    """A new one each time, since tidal models write to theirs."""
    dictionary = lal.CreateDict()
    defaults = {name: default for name, (_, default) in _RENAMED.items() if default is not None}
    for name, value in {**defaults, **flags}.items():
        insert = getattr(lalsimulation, _INSERT + _RENAMED.get(name, (name,))[0])
        try:
            insert(dictionary, _mode_array(value) if name == "mode_array" else value)
        except (TypeError, OverflowError, RuntimeError) as error:
            raise ValueError(
                f"LAL refuses the waveform argument {name}={value!r}: {error}."
            ) from None
    return dictionary


def _mode_array(pairs: object) -> lal.Value:
    modes = lalsimulation.SimInspiralCreateModeArray()
    for degree, order in np.asarray(pairs).tolist():
        lalsimulation.SimInspiralModeArrayActivateMode(modes, degree, order)
    return modes
