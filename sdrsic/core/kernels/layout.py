"""What the block kernel and its Python driver agree on. Imports no numba."""

import numpy as np

TILE = 256  # Samples whose basis is computed at once: it then stays in the first-level cache.
STEP = 64  # Samples between two updates of the fast trackers.
ROW = TILE + 1088  # Floats in one row, with room for the widest reach; not a multiple of 4 kB.
ORIGIN = 512  # Where the tile's first sample lies in a row.

# A program is a list of operations, each OPERATION_SIZE integers:
# kind, output position, length, then what the kind needs.
FILTER, PRODUCT, CURVE = range(3)
OPERATION_SIZE = 8

DONE, ALARM, NOT_FINITE = range(3)

# The fast trackers follow six numbers: amplitude, phase, and both parts of the image and of DC.
# Each runs eight step sizes side by side, and uses the one that has lately predicted best.
TRACKERS, LANES, USUAL_LANE = 6, 8, 5
LANE_STEPS = np.array(
    [[top, 0.3, 0.15, 0.07, 0.03, 0.012, 0.004, 0.001] for top in (0.8, 0.8, 0.5, 0.5, 0.5, 0.5)],
    np.float32,
)


def _record(**groups: str) -> np.dtype:
    return np.dtype([(name, kind) for kind, names in groups.items() for name in names.split()])


# Fixed for one model. Most integers are offsets into the arrays `work` and `index`.
PLAN = _record(
    i8="before after operations operation_count columns column_count column_weights "
    "slots signs taps linear_taps padded_taps whitening colouring spread "
    "white y error ramp lane_steps tiles_per_update tracks",
    f8="tx_scale tx_imag_scale rx_scale fixed_step",
)

# What the kernel learns, besides its arrays.
STATE = _record(
    c16="gain image dc",
    f8="rotation_rad turned_rad noise uncertainty_linear uncertainty_rest scatter_linear "
    "scatter_rest learnt_energy alarm_level level_sum level_peak last_level earlier_level",
    i8="status learning learnt_tiles calm_tiles resting_tiles fitted_tiles tracked_samples "
    "onset_offset",
)
