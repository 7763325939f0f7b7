import pytest

from tests.service.stand_in import Service


@pytest.fixture(autouse=True)
def service(monkeypatch, tmp_path_factory):
    """Put the stand-in in the place of IBM's service, for every test."""
    return Service().install(monkeypatch, tmp_path_factory.mktemp("account"))
