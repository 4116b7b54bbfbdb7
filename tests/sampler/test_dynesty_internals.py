"""What ``dynesty_roq`` uses of dynesty and of bilby's walkers that neither promises to keep.

If this fails after an upgrade, the message names what moved, and the module that leans on it.
"""

import inspect

import dynesty
import numpy as np
from bilby.core.sampler import base_sampler
from bilby.core.sampler import dynesty as bilby_dynesty
from dynesty import utils
from dynesty.internal_samplers import SamplerReturn
from dynesty.sampler import Sampler

from bilby_roq_pv2.sampler import checkpoint, nested


def uses(function, name):
    return name in getattr(getattr(function, "__code__", None), "co_names", ())


def arguments(owner, name):
    return list(inspect.signature(getattr(owner, name, lambda: None)).parameters)


def test_nothing_that_we_lean_on_has_moved():
    walk = nested.EnsembleWalkSampler(ndim=2)
    sampler = dynesty.NestedSampler(
        np.sum, np.copy, 2, nlive=10, sample=walk, bound="none", rstate=np.random.default_rng(1)
    )
    next(sampler.sample())
    state = ("queue", "nqueue", "unit_cube_sampling", "rstate", "internal_sampler_next")
    stored = {*checkpoint._DEAD, "u", "v", "blob", "proposal_stats"}
    fields = {"u", "v", "logl", "ncalls", "evaluation_history", "tuning_info", "proposal_stats"}
    expected = {
        "nested: the factory makes a plain Sampler": isinstance(sampler, Sampler),
        "nested: Sampler._fill_queue(loglstar)": arguments(sampler, "_fill_queue") == ["loglstar"],
        "nested: the queue is filled by _fill_queue": uses(
            getattr(Sampler, "_get_point_value", None), "_fill_queue"
        ),
        "nested: Sampler.update_bound(subset)": arguments(sampler, "update_bound") == ["subset"],
        "nested: sample calls progress_integration": uses(Sampler.sample, "progress_integration"),
        "nested: progress_integration calls logsumexp": uses(
            utils.progress_integration, "logsumexp"
        ),
        "nested: the fields of SamplerReturn": set(SamplerReturn._fields) == fields,
        "nested: bilby's walker keeps its length": "walks" in walk.sampler_kwargs,
        "checkpoint: update_bound_if_needed(force)": "force"
        in arguments(sampler, "update_bound_if_needed"),
        "checkpoint: the columns of saved_run": stored
        == {name for name in sampler.saved_run.keys() if len(sampler.saved_run[name])},  # noqa: SIM118
        **{
            f"checkpoint: Sampler.{name}": hasattr(sampler, name)
            for name in (*checkpoint._COUNTERS, *checkpoint._LIVE, *state)
        },
        **{
            f"plugin: bilby's {name}": hasattr(owner, name)
            for owner, name in [
                (bilby_dynesty, "_log_likelihood_wrapper"),
                (bilby_dynesty, "_prior_transform_wrapper"),
                (bilby_dynesty.Dynesty, "_dynesty_init_kwargs"),
                (bilby_dynesty.Dynesty, "_generate_result"),
                (base_sampler, "_initialize_global_variables"),
            ]
        },
    }
    moved = [what for what, holds in expected.items() if not holds]
    assert not moved, f"These no longer hold in dynesty {dynesty.__version__}: {moved}"
