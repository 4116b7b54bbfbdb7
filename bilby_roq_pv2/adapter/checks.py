"""The checks of a finished posterior, and of the marginalised value."""

import numpy as np
from bilby.gw.likelihood import GravitationalWaveTransient
from scipy.special import softmax

from bilby_roq_pv2.adapter.comparison import Comparison
from bilby_roq_pv2.adapter.diagnosis import diagnose
from bilby_roq_pv2.adapter.evaluator import Evaluator, Table
from bilby_roq_pv2.adapter.marginal_check import marginal_error
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.priors.conversion import Priors

#: At start-up, an error of this many times the tolerance stops the run.
BROKEN = 100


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
    """Compare on evenly spaced samples, with their marginalised parameters drawn afresh."""
    names, rows = evaluator.table(posterior)
    if not len(rows) or count < 1:
        raise ValueError("There are no posterior samples to check.")
    chosen = np.unique(np.linspace(0, len(rows) - 1, count).astype(int))
    plain = evaluator.without_conversion()
    samples = plain.with_source(dict(zip(names, rows[chosen].T, strict=True)))
    samples |= plain.draw_marginalised(samples, np.random.default_rng(0))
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
