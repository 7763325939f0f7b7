"""Backends by name."""

from __future__ import annotations

import difflib
import re
from typing import Any


def is_paid(name: str) -> bool:
    """Whether the name is that of an IBM device."""
    return name.lower().startswith("ibm")


def is_remote(name: str) -> bool:
    """Whether it is an IBM device or its mock twin. No other name is ever sent to the service."""
    return is_paid(name) or name.lower().startswith("mock_")


def find_backend(name: str, account: str | None = None, fractional: bool = False) -> Any:
    """Return Aer, a fake device, or a device of the user's saved IBM account."""
    if is_remote(name):
        return connect(account).backend(name.lower(), use_fractional_gates=fractional)
    if _plain(name) in ("aer", "aersimulator"):
        from qiskit_aer import AerSimulator

        return AerSimulator()
    from qiskit_ibm_runtime import fake_provider
    from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

    fakes: dict[str, Any] = {
        _plain(spelling): fake
        for fake in vars(fake_provider).values()
        if isinstance(fake, type) and issubclass(fake, FakeBackendV2) and fake is not FakeBackendV2
        for spelling in (fake.__name__, vars(fake).get("backend_name", fake.__name__))
    }
    if _plain(name) in fakes:
        return fakes[_plain(name)]()
    close = difflib.get_close_matches("fake" + _plain(name).removeprefix("fake"), fakes, 1, 0.8)
    guess = f" Did you mean {fakes[close[0]].backend_name}?" if close else ""
    raise ValueError(
        f"There is no backend {name!r}. Give aer, a fake device such as fake_fez, or a device of "
        f"your IBM account, whose name starts with ibm_ or mock_.{guess}"
    )


def connect(account: str | None) -> Any:
    """Return IBM's service, for a saved account."""
    from qiskit_ibm_runtime import QiskitRuntimeService
    from qiskit_ibm_runtime.accounts import AccountNotFoundError

    try:
        return QiskitRuntimeService(name=account)
    except AccountNotFoundError:
        which = f" named {account!r}" if account else ""
        raise ValueError(
            f"There is no saved IBM account{which}. Save one with "
            "qiskit_ibm_runtime.QiskitRuntimeService.save_account."
        ) from None


def _plain(name: str) -> str:
    return re.sub("[-_ ]", "", name.lower())
