"""Writes a signal as I,Q columns, with enough digits to read it back exactly."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from sdrsic.recording.output import Output, complex_blocks, file_for_each, precision

paths = file_for_each


def write(files: list[BinaryIO], output: Output, path: Path) -> None:
    for file, samples in zip(files, output.signals.values(), strict=True):
        row = "%.9g,%.9g\n" if precision(samples) == np.complex64 else "%r,%r\n"
        file.write(b"I,Q\n")
        for block in complex_blocks(samples, np.complex128):
            file.write((row * len(block) % tuple(block.view(float).tolist())).encode())
