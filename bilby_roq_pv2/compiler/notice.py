"""Explaining the wait when kernels are not in the cache."""

import contextlib

from numba.core import event

from bilby_roq_pv2.log import logger


class _Notice(event.Listener):
    def __init__(self, message: str) -> None:
        self._unsaid = [message]

    def on_start(self, _: event.Event) -> None:
        if self._unsaid:  # numba compiles in one thread at a time
            logger.info(self._unsaid.pop())

    def on_end(self, _: event.Event) -> None:
        pass


def if_compiling(message: str) -> contextlib.AbstractContextManager[event.Listener]:
    """Log the message once, should anything be compiled within the block."""
    return event.install_listener("numba:compile", _Notice(message))
