import logging
import os

# Tests run side by side, and BLAS threads would only fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import bilby
import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    """Before any fixture. A sampler's own ``seed`` does not reach bilby's draws from a prior."""
    bilby.core.utils.random.seed(0)


@pytest.fixture
def trusting(monkeypatch):
    """Keep a basis that the start-up check would leave for the lattice, to see its own values."""
    for name in ("_SCREEN_ERROR", "_ENOUGH"):
        monkeypatch.setattr(f"bilby_roq_pv2.adapter.start_up.{name}", float("inf"))


@pytest.fixture
def messages():
    """What the package logs; bilby's logger does not propagate to pytest's own capture."""
    lines = []
    handler = logging.Handler()
    handler.emit = lambda record: lines.append(f"{record.levelname} {record.getMessage()}")
    logger = logging.getLogger("bilby.roq_pv2")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    yield lines
    logger.removeHandler(handler)
    logger.setLevel(level)
