"""Telling the user how far a run has come."""

import math
import sys
import time
from typing import Self

from tqdm.auto import tqdm

from bilby_roq_pv2.sampler.smc.state import State
from bilby_roq_pv2.sampler.smc.verdict import Verdict


class Progress:
    """A bar for the method ``"tqdm"``, a line now and then for ``"interval-60"``, or nothing."""

    def __init__(self, method: str | None, state: State) -> None:
        self._bar = tqdm(
            desc="smc_roq",
            unit=" rounds",
            initial=state.rounds,
            file=sys.stdout,
            disable=method != "tqdm",
        )
        self._pause = math.inf if method in (None, "tqdm") else float(str(method).split("-")[1])
        self._printed_at = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._bar.close()

    def show(self, state: State, verdict: Verdict | None) -> None:
        """After a round."""
        text = f"calls: {state.calls:.2e}, mean ln L: {state.population[..., -1].mean():.1f}"
        if verdict is not None:
            text += f", effective samples: {verdict.effective_samples:.0f}"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(state.rounds - self._bar.n)
        if time.monotonic() - self._printed_at >= self._pause:
            print(f"smc_roq: {state.rounds} rounds [{text}]", flush=True)
            self._printed_at = time.monotonic()
