"""Independent random streams from one generator."""

from typing import Any

import numpy as np


def spawn(rng: np.random.Generator, count: int) -> list[np.random.Generator]:
    """As `rng.spawn(count)`, which NumPy has only from 1.25 on."""
    bits: Any = rng.bit_generator
    return [np.random.Generator(type(bits)(seed)) for seed in bits._seed_seq.spawn(count)]
