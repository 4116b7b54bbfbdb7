"""The state of a run between two rounds of chains, and its checkpoint."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from bilby_roq_pv2.priors.transform import Floats
from bilby_roq_pv2.sampler.smc.moves import Level
from bilby_roq_pv2.sampler.smc.path import PRIOR
from bilby_roq_pv2.sampler.smc.proposal import Proposal
from bilby_roq_pv2.sampler.state_file import Arrays, Facts, Format

FORMAT = Format("bilby_roq_pv2 smc checkpoint", version=4, checksum_since=1)


@dataclasses.dataclass(frozen=True)
class State:
    """It is replaced whole after each round, so a signal never finds it half updated."""

    #: (half, chain, state, dimension), with ln L after the dimensions of the chart's cube.
    population: Floats
    #: ln of the share of the prior that the constraints allow.
    log_allowed_share: float
    #: ln of the share of the allowed prior in which the likelihood is not zero.
    log_support: float
    random_state: Mapping[str, object]
    tallies: dict[str, int]
    calls: int
    #: ln Z of each earlier attempt.
    failures: list[float]
    level: Level = PRIOR
    proposals: tuple[Proposal, ...] = ()  # each fitted to one half, and used by the other
    rounds: int = 0
    repeats: int = 0  # rounds at this level, after the first
    jumps: float = np.inf  # independent draws accepted by the mean chain at this level
    drift: float = 0.0  # the rise of the tempered ln L along the last chains
    jump_rate: float = 0.5  # the accepted share of independent draws, in the slower half
    near_step: float = 0.5
    walk_step: float = 0.3
    path_log_evidence: float = 0.0
    is_cut_short: bool = False  # the path took too many rounds
    #: For each round at the posterior: its states a chain, and each half's ln Z and its variance.
    turns: list[list[float]] = dataclasses.field(default_factory=list)
    #: The same for the last round there whose states are not kept.
    unkept_turn: list[float] = dataclasses.field(default_factory=list)
    #: How often the sampling of the posterior began again: to free clones, and as ln Z had risen.
    deals: int = 0
    rises: int = 0
    spacing: int = 0  # steps between kept states, once the chains have settled at the posterior

    #: Rows of a step size, the chart's cube and ln L. See `scouts`.
    scouts: Floats = dataclasses.field(default_factory=lambda: np.empty(0))
    #: The same, from earlier climbs or an earlier attempt. They wait for the posterior.
    reserve: Floats = dataclasses.field(default_factory=lambda: np.empty(0))
    climbs: int = 1  # of the path in this attempt, with the present one
    recovered_modes: int = 0  # that lacked chains until the scouts showed them

    def pack(self) -> tuple[Facts, Arrays]:
        """As plain data."""
        facts = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        arrays = {name: facts.pop(name) for name in ("population", "scouts", "reserve")}
        for half, proposal in enumerate(facts.pop("proposals")):
            arrays |= {f"{name}_{half}": np.asarray(x) for name, x in proposal._asdict().items()}
        return {"state": facts}, arrays

    @classmethod
    def unpack(cls, facts: Facts, arrays: Arrays) -> "State":
        """The inverse of `pack`."""
        proposals = tuple(
            Proposal._make(arrays[f"{name}_{half}"][()] for name in Proposal._fields)
            for half in range(2)
            if f"order_{half}" in arrays
        )
        fields = facts["state"] | {"level": Level(*facts["state"]["level"])}
        # These came with versions 2 and 4.
        fields |= {name: arrays[name] for name in ("scouts", "reserve") if name in arrays}
        return cls(arrays["population"], proposals=proposals, **fields)
