"""Named random streams, so that one feature's draws never shift another's."""

import hashlib

import numpy as np


def stream(seed: int, name: str, *keys: int) -> np.random.Generator:
    """Return the generator that `seed`, `name` and `keys` (a period, say) always give."""
    label = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "big")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(label, *keys)))
