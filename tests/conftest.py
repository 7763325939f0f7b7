"""Settings for every test."""

import os
import signal

import pytest

# What is said would otherwise depend on the machine's speed, and on the state of Numba's cache.
os.environ["LOWDEG_PROGRESS"] = "0"


@pytest.fixture(scope="session", autouse=True)
def _ctrl_c_interrupts():
    """A shell makes its background jobs ignore Ctrl-C, which some tests send to themselves."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
