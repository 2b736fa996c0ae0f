import gc

import pytest
from hypothesis import HealthCheck, settings
from markets import write_scenario

from dermarket.agents import DER_CLASSES, MECHANISMS
from dermarket.market import DEVICES, PRICE_RULES, SHARING_RULES, STRATEGIES
from dermarket.runs import FIGURES, TABLES

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def own_registries(monkeypatch):
    """What a test registers is gone in the next."""
    for registry in (
        MECHANISMS,
        DEVICES,
        DER_CLASSES,
        PRICE_RULES,
        SHARING_RULES,
        STRATEGIES,
        FIGURES,
        TABLES,
    ):
        monkeypatch.setattr(registry, "_entries", dict(registry))


@pytest.fixture
def scenario(tmp_path):
    """Write a scenario into a temporary folder, and return its file. See `write_scenario`."""
    return lambda *args, **keys: write_scenario(tmp_path, *args, **keys)


def pytest_collection_finish():
    """Spare each garbage collection the libraries' objects, which cost a tenth of the time."""
    gc.freeze()
