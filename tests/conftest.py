import pytest
from hypothesis import settings
from markets import write_scenario

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture
def scenario(tmp_path):
    """Write a scenario into a temporary folder, and return its file. See `write_scenario`."""
    return lambda *args, **keys: write_scenario(tmp_path, *args, **keys)
