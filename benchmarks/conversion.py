"""Post-processing: our ``generate_all_bbh_parameters`` against bilby's.

Both get the same samples and likelihood: ours at 4 s, with distance and phase marginalised.
"""

import time
from typing import Any

import bilby
import pandas as pd

from benchmarks.cases import CASES, make_data, make_generator, make_priors
from bilby_roq_pv2 import PrecessingROQLikelihood, generate_all_bbh_parameters


def measure(our_samples: int, bilby_samples: int) -> dict[str, Any]:
    """CPU seconds a sample. bilby's cost is in proportion to the samples, so it can have fewer."""
    case = CASES[4]
    (ifos, _), priors = make_data(case), make_priors(case)
    likelihood = PrecessingROQLikelihood(
        ifos,
        make_generator(ifos),
        priors=priors,
        distance_marginalization=True,
        phase_marginalization=True,
    )
    samples = pd.DataFrame(priors.sample(our_samples))
    found, columns = {}, []
    for name, function, count in (
        ("ours", generate_all_bbh_parameters, our_samples),
        ("bilby", bilby.gw.conversion.generate_all_bbh_parameters, bilby_samples),
    ):
        function(samples[:2].copy(), likelihood, priors.copy())  # imports and compiled code
        given = samples[:count].copy(), likelihood, priors.copy()
        before = time.process_time()
        converted = function(*given)
        found[name] = {"samples": count, "seconds_a_sample": (time.process_time() - before) / count}
        columns.append(set(converted))
    if columns[0] != columns[1]:
        raise RuntimeError(f"The two differ in the columns {sorted(columns[0] ^ columns[1])}.")
    return found | {"columns": len(columns[0])}
