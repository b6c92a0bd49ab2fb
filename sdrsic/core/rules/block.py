"""The whitened block rule: sets the kernel up, and holds what it learns."""

from dataclasses import replace

import numpy as np

from sdrsic.core.kernels import layout
from sdrsic.core.kernels.memory import aligned_zeros
from sdrsic.core.kernels.native import block_kernel
from sdrsic.core.kernels.program import compile_program
from sdrsic.core.model import Model
from sdrsic.core.rules.base import sent_for
from sdrsic.core.samples import Source, require_finite
from sdrsic.errors import InputError

_EXCESS_ERROR = 0.03  # What the default LMS step adds to the residual: 0.13 dB.


class BlockRule:
    """With `tracks`, gain, image and DC have fast trackers and the step follows the residual.

    `step` fixes the step instead, as a fraction of the stability bound.
    """

    tile = layout.TILE
    dtype: type[np.complexfloating] = np.complex64

    def __init__(self, model: Model, *, tracks: bool, step: float | None = None) -> None:
        self._model = model
        self._kernel = block_kernel()
        self._program = program = compile_program(model)
        plan, count = program.plan, len(model.taps)
        plan["tracks"] = tracks
        plan["tiles_per_update"] = tiles = 2 if tracks else 1
        load = count / (tiles * self.tile)
        if step is not None:
            plan["fixed_step"] = step * 2 / (1 + load)
        elif not tracks:
            plan["fixed_step"] = min(0.5, 2 * _EXCESS_ERROR / load)

        self._weights = model.weights.astype(complex)
        self._gradient = aligned_zeros(2 * int(plan["column_count"]), np.float32)
        self._trend = np.zeros(2 * count, np.float32)
        self._lanes = aligned_zeros((2 * layout.LANES + 1) * layout.TRACKERS, np.float32)
        self._reset_trackers()
        self.state = state = np.zeros((), layout.STATE)
        state["gain"], state["image"], state["dc"] = model.gain, model.image, model.dc
        state["rotation_rad"] = model.rotation_rad
        state["noise"] = model.residual_power
        state["alarm_level"] = np.inf
        each = model.residual_power / max(model.fitted_samples, 1)
        state["uncertainty_linear"] = each * plan["linear_taps"]
        state["uncertainty_rest"] = each * (count - plan["linear_taps"])
        self._addresses = [
            array.ctypes.data
            for array in (
                plan, state, program.index, self._weights, program.work,
                self._lanes, self._gradient, self._trend,
            )
        ]  # fmt: skip

    @property
    def model(self) -> Model:
        state = self.state
        return replace(
            self._model,
            weights=self._weights.copy(),
            gain=complex(state["gain"]),
            image=complex(state["image"]),
            dc=complex(state["dc"]),
            rotation_rad=float(state["rotation_rad"]),
        )

    @property
    def fitted_rotation_rad(self) -> float:
        """The carrier offset that the fit found, without the tracker's jitter."""
        return self._model.rotation_rad

    def run(self, tx: Source, start: int, rx: np.ndarray, out: np.ndarray, learn: bool) -> int:
        sent, first = sent_for(self._model, tx, start, start + len(rx))
        sent, rx = np.ascontiguousarray(sent, np.complex64), np.ascontiguousarray(rx, np.complex64)
        self.state["learning"] = learn
        if not learn:
            self.state["alarm_level"] = np.inf
        pointers = sent.ctypes.data, rx.ctypes.data, out.ctypes.data
        done: int = self.tile * self._kernel(*self._addresses, *pointers, len(rx) // self.tile)
        if self.state["status"] == layout.NOT_FINITE:
            require_finite("RX", rx, start)
            require_finite("TX", sent, first)
            raise InputError(
                f"TX or RX jumps by many orders of magnitude near sample {start + done:,}, as "
                "damaged or misread samples do. Check the sample type, or cut that part out."
            )
        return done

    def preview(self, tx: Source, start: int, rx: np.ndarray, learn: bool) -> np.ndarray:
        """The residual of a tile that is not yet complete, as it will be once it is."""
        state, lanes = self.state.copy(), self._lanes.copy()
        self.state["resting_tiles"] = 1
        out = np.empty(self.tile, self.dtype)
        try:
            self.run(tx, start, np.pad(rx, (0, self.tile - len(rx))), out, learn)
        finally:
            self.state[...], self._lanes[:] = state, lanes
        return out[: len(rx)]

    def resume(self, model: Model) -> None:
        """Go on from the delay, weights, gain and DC of `model`, which has the same taps."""
        self._model = replace(model, rotation_rad=self._model.rotation_rad)
        self._weights[:] = model.weights
        state = self.state
        state["gain"], state["image"], state["dc"] = model.gain, model.image, model.dc
        state["rotation_rad"] = model.rotation_rad
        state["learnt_tiles"] = state["learnt_energy"] = self._gradient[:] = self._trend[:] = 0
        state["scatter_linear"] = state["scatter_rest"] = state["fitted_tiles"] = 0
        self._reset_trackers()

    def settle(self) -> None:
        """Before a freeze: turn on at a carrier offset's long-run mean, without its jitter."""
        state = self.state
        if not self._model.rotation_rad:
            state["rotation_rad"] = 0
        elif state["tracked_samples"] > self._model.fitted_samples:
            state["rotation_rad"] = state["turned_rad"] / state["tracked_samples"]
        else:
            state["rotation_rad"] = self._model.rotation_rad

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            "weights": self._weights,
            "gradient": self._gradient,
            "trend": self._trend,
            "lanes": self._lanes,
            **{name: self.state[name] for name in layout.STATE.names or ()},
        }

    def _reset_trackers(self) -> None:
        self._lanes[:] = 0
        self._lanes[-layout.TRACKERS :] = layout.USUAL_LANE
