"""Try a basis of your own against ours: python own_basis.py CAPTURE"""

import sys

import numpy as np

import sdrsic

# A memory polynomial with an I/Q image. Each term is a function of TX, and the lags that it acts
# on. Lag 0 is the strongest path.
BASIS = {
    "x": (lambda x: x, range(-8, 9)),
    "image": (np.conj, range(-4, 5)),
    "third order": (lambda x: x * np.abs(x) ** 2, range(-2, 3)),
    "its image": (lambda x: np.conj(x) * np.abs(x) ** 2, range(-2, 3)),
}

capture = sdrsic.load(sys.argv[1])
half = len(capture.rx) // 2  # The score is taken at the end, which the fit must not see.
canceller = sdrsic.Canceller(basis=BASIS).fit(capture.tx[:half], capture.rx[:half])
residual = np.concatenate([canceller.process(capture.tx, capture.rx), canceller.flush()])

# These two judge any residual, wherever it was made.
mine = sdrsic.score(capture, residual, name="mine")
ranking = sdrsic.compare(capture, {"mine": residual}, algorithms=["linear", "anlms", "auto"])
print(mine, ranking, sep="\n\n")
