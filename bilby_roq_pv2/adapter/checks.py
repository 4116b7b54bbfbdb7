"""The checks of a finished posterior, and of the marginalised value."""

import numpy as np
from bilby.gw.likelihood import GravitationalWaveTransient
from scipy.special import softmax

from bilby_roq_pv2.adapter.best_fit import take
from bilby_roq_pv2.adapter.comparison import Comparison, worst_first
from bilby_roq_pv2.adapter.diagnosis import diagnose
from bilby_roq_pv2.adapter.evaluator import Evaluator, Table
from bilby_roq_pv2.adapter.marginal_check import marginal_error
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.priors.conversion import Priors

#: At start-up, an error of this many times the tolerance stops the run.
BROKEN = 100
_MOST_SCREENED, _SCREENED_FOR_EACH = 300, 20


def check_marginals(found: Comparison, priors: Priors, may_raise: bool = True) -> float:
    """Compare with a brute-force integral, where the unmarginalised values agree. Returns ΔlnL."""
    error, share = marginal_error(found, priors)
    message = (
        f"The marginalised likelihood differs from a brute-force integral by {error:.3g} in lnL, "
        f"{share:.3g} times the tolerance, though its integrand agrees with bilby's. Switch off "
        "time_marginalization or distance_marginalization."
    )
    if may_raise and share > BROKEN:
        raise ValueError(message)
    if share > 1:
        logger.warning(message)
    return error


def check_posterior(
    evaluator: Evaluator,
    reference: GravitationalWaveTransient,
    priors: Priors,
    posterior: Table,
    count: int,
) -> dict[str, float]:
    """Compare on evenly spaced samples, with their marginalised parameters drawn afresh.

    If bilby is to judge only a few, our own sum over every bin first judges more, and its worst
    make up a third of bilby's.
    """
    names, rows = evaluator.table(posterior)
    if not len(rows) or count < 1:
        raise ValueError("There are no posterior samples to check.")
    screened = count
    if evaluator.problem.model.is_native:
        screened = max(count, min(_SCREENED_FOR_EACH * count, _MOST_SCREENED))
    chosen = np.unique(np.linspace(0, len(rows) - 1, screened).astype(int))
    plain = evaluator.without_conversion()
    samples = plain.with_source(dict(zip(names, rows[chosen].T, strict=True)))
    samples |= plain.draw_marginalised(samples, np.random.default_rng(0))
    if count < len(chosen):
        worst = worst_first(plain, samples)[: count // 3]
        others = np.delete(np.arange(len(chosen)), worst)
        even = others[np.linspace(0, len(others) - 1, count - len(worst)).astype(int)]
        samples = take(samples, np.union1d(worst, even))
    found = Comparison.at(plain, reference, samples)
    share, weights = float(found.shares.max()), softmax(found.full - found.ours.log_likelihood)
    if share > 1:
        logger.warning(
            f"On the posterior, lnL {found}, and {np.mean(found.shares > 1):.1%} of the samples "
            f"are beyond it. {diagnose(found)}"
        )
    else:
        logger.info(
            f"Check of {len(found.full)} posterior samples against bilby's full likelihood with "
            f"LAL: ΔlnL is at most {found.errors.max():.2g}, and {share:.2g} of the tolerance."
        )
        check_marginals(found, priors, may_raise=False)
    return {
        "samples": len(found.full),
        "largest_error": float(found.errors.max()),
        "share_of_tolerance": share,
        "fallback_share": float(np.mean(found.ours.outcomes["patch"] < 0)),
        "reweighting_efficiency": float(1 / np.sum(weights**2) / len(weights)),
    }
