"""The state of a nested-sampling run between two iterations, as plain data.

It is the live, queued and dead points, dynesty's counters, the random state and the chains' length.
"""

import dataclasses
import os
from collections.abc import Sequence

import numpy as np
from dynesty.sampler import Sampler

from bilby_roq_pv2.sampler.chain import Jobs
from bilby_roq_pv2.sampler.nested import CompiledSampler, queued_point
from bilby_roq_pv2.sampler.state_file import Arrays, Facts, Format

FORMAT = Format("bilby_roq_pv2 checkpoint", version=2, checksum_since=2)

_COUNTERS = (
    "it",
    "ncall",
    "eff",
    "nbound",
    "ncall_at_last_update",
    "logl_first_update",
    "logvol_init",
    "plateau_mode",
    "plateau_counter",
    "plateau_logdvol",
)
_LIVE = ("live_u", "live_v", "live_logl", "live_it", "live_bound")
_DEAD = ("id", "logl", "logvol", "logwt", "logz", "logzvar", "h", "nc", "it", "bounditer", "scale")
_AHEAD = ("ahead_live", "ahead_starts", "ahead_seeds")
_BY_PARAMETER = ("live_u", "live_v", "dead_u", "dead_v", "queue_u", "queue_v", "ahead_live")


@dataclasses.dataclass
class Checkpoint:
    """A run's state."""

    facts: Facts
    arrays: Arrays

    @classmethod
    def of(cls, sampler: Sampler, **facts: object) -> "Checkpoint":
        """The state of a dynesty sampler, with further facts about the run."""
        dead, queue, tuner = sampler.saved_run, sampler.queue, sampler.internal_sampler_next
        arrays = {name: np.array(getattr(sampler, name)) for name in _LIVE}
        arrays |= {f"dead_{name}": np.array(dead[name]) for name in _DEAD}
        for name in ("u", "v"):
            queued = [getattr(point, name) for point in queue]
            arrays[f"dead_{name}"] = np.array(dead[name], float).reshape(-1, sampler.ndim)
            arrays[f"queue_{name}"] = np.array(queued, float).reshape(-1, sampler.ndim)
        facts |= {
            "counters": {name: getattr(sampler, name) for name in _COUNTERS},
            "is_walking": not sampler.unit_cube_sampling,
            "random_state": sampler.rstate.bit_generator.state,
            "scale": tuner.scale,
            "mean_steps": getattr(tuner, "walks", None),
            "next_steps": tuner.sampler_kwargs.get("walks"),
            "proposal_stats": dead["proposal_stats"],
            "queue": [[float(p.logl), p.ncalls, p.tuning_info, p.proposal_stats] for p in queue],
        }
        if isinstance(sampler, CompiledSampler):
            facts["measured"] = sampler.measured
            if sampler.ahead is not None:
                jobs = list(sampler.ahead.batch)  # type: ignore[call-overload]
                arrays |= dict(zip(_AHEAD, jobs, strict=False))
                facts["ahead"] = jobs[len(_AHEAD) :]
        return cls(facts, arrays)

    def in_order(self, names: Sequence[str]) -> "Checkpoint":
        """The same state, for the same parameters in another order."""
        columns = [self.facts["names"].index(name) for name in names]
        moved = {
            key: np.ascontiguousarray(self.arrays[key][:, columns])
            for key in _BY_PARAMETER
            if key in self.arrays
        }
        return Checkpoint(self.facts | {"names": list(names)}, self.arrays | moved)

    def live_points(self) -> tuple[np.ndarray, ...]:
        """Units, values and log likelihoods, to make a sampler with."""
        return tuple(self.arrays[name] for name in _LIVE[:3])

    def restore(self, sampler: Sampler, same_walk: bool) -> None:
        """Bring a sampler, newly made from `live_points`, to this state."""
        facts, arrays = self.facts, self.arrays
        if facts["is_walking"]:
            sampler.update_bound_if_needed(-np.inf, force=True)
        for name in _COUNTERS:
            setattr(sampler, name, facts["counters"][name])
        sampler.live_it, sampler.live_bound = arrays["live_it"], arrays["live_bound"]
        sampler.rstate.bit_generator.state = facts["random_state"]
        for name in _DEAD:
            sampler.saved_run[name] = arrays[f"dead_{name}"].tolist()
        sampler.saved_run["u"] = list(arrays["dead_u"])
        sampler.saved_run["v"] = list(arrays["dead_v"])
        sampler.saved_run["blob"] = [None] * len(arrays["dead_u"])
        sampler.saved_run["proposal_stats"] = facts["proposal_stats"]
        if same_walk:
            self._restore_walk(sampler)

    def _restore_walk(self, sampler: Sampler) -> None:
        facts, tuner = self.facts, sampler.internal_sampler_next
        tuner.scale = facts["scale"]
        if facts["mean_steps"] is not None:
            tuner.walks = facts["mean_steps"]
        if facts["next_steps"] is not None:
            tuner.sampler_kwargs["walks"] = facts["next_steps"]
        rows = zip(self.arrays["queue_u"], self.arrays["queue_v"], facts["queue"], strict=True)
        sampler.queue = [queued_point(u, v, *rest) for u, v, rest in rows]
        sampler.nqueue = len(sampler.queue)
        if isinstance(sampler, CompiledSampler):
            sampler.measured = tuple(facts.get("measured", sampler.measured))
            if "ahead" in facts and sampler.walker.works_ahead:
                jobs = Jobs._make([*(self.arrays[name] for name in _AHEAD), *facts["ahead"]])
                sampler.ahead = sampler.walker.start(jobs)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Replace the file in one step, so that a kill leaves the old one or the new."""
        FORMAT.write(path, self.facts, self.arrays)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Checkpoint | None":
        """The file's state, or ``None`` if it is missing or a placeholder for file transfer."""
        content = FORMAT.read(path)
        return None if content is None else cls(*content)
