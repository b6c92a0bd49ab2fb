"""The whitened block rule: sets the kernel up, runs it, and reads what it has learnt."""

from ctypes import addressof, c_char
from dataclasses import replace

import numpy as np

from sdrsic.core.history import History
from sdrsic.core.kernels import layout
from sdrsic.core.kernels.layout import ROW, STEP, TILE
from sdrsic.core.kernels.native import block_kernel
from sdrsic.core.kernels.program import Program
from sdrsic.core.model import Model, PhaseFilter
from sdrsic.core.rules.base import with_gain_in_weights
from sdrsic.core.rules.phase_filter import design
from sdrsic.core.samples import require_finite
from sdrsic.core.settings import Settings
from sdrsic.errors import InputError

_EXCESS_ERROR = 0.03  # What the least LMS step adds to the residual: 0.13 dB.
_DOPPLER_MARGIN = 3  # Weights this much slower than an echo take 0.5 dB of it.
_SLOW_TURN_RAD = 1e-5  # A carrier offset up to this needs no table: a line follows it in a step.
_FALSE_JUMPS = 1e-7  # The chance in each step that noise or a far end passes for a jump in gain.
_LEAST_JUMP, _LEAST_JUMP_OF_TONE = 0.01, 0.1  # Beside a tone, a far end looks just like a gain.
# The phase filter is made anew after so many measured tiles, doubling, and at last from a tile in
# every few: more often while it is in use.
_FIRST_BATCH, _LAST_BATCH, _STRIDE_IN_USE, _STRIDE_IDLE = 4, 256, 4, 32
_NOTES = np.dtype([("table_rad", "f8"), ("fitted_rad", "f8"), ("batch", "i8")])
_PLAN_MEMORY = (
    "alarm_level",
    "tracks_phase",
    "measures_phase",
    "phase_power",
    "phase_noise",
    "tile_turn",
)


class BlockRule:
    """Under `auto`, gain, image, DC and phase noise have fast trackers; LMS has none."""

    alarm_at: int | None

    def __init__(self, model: Model, settings: Settings) -> None:
        self._settings, self._kernel = settings, block_kernel()
        self._program = Program(model)
        self._plan, self._state = self._program.plan, self._program.state
        self._arrays, self._notes = self._program.arrays, np.zeros((), _NOTES)
        self._addresses = self._plan.ctypes.data, self._state.ctypes.data
        self._set_steps(model)
        self._use_phase_filter(model.phase_filter)
        self._notes["batch"] = self._state["phase_tiles"] = _FIRST_BATCH
        self._plan["measures_phase"] = self._tracks and settings.phase_tracking
        self.allow(learn=True, guard=True)

    @property
    def _tracks(self) -> bool:
        return self._settings.algorithm == "auto" and not self._settings.keep_doppler_hz

    def _set_steps(self, model: Model) -> None:
        plan, state, settings = self._plan, self._state, self._settings
        load = len(model.taps) / TILE
        each = model.residual_power / max(model.fitted_samples, len(model.taps))
        state["uncertainty_linear"] = each * plan["linear_taps"]
        state["uncertainty_rest"] = each * plan["other_taps"]
        plan["step_bound"] = 1
        if cycles := settings.kept_doppler_cycles:
            plan["least_step"] = min(2 * np.pi * cycles / _DOPPLER_MARGIN * TILE, 0.1)
            plan["steady_noise"] = model.residual_power  # So the step is 1/n, whatever the echo.
        elif settings.step is not None:
            plan["fixed_step"], plan["step_bound"] = (
                settings.step * 2 / (1 + load),
                2 * settings.step,
            )
        else:
            plan["follows_trend"], plan["rests"] = True, self._tracks
            plan["least_step"] = 0 if self._tracks else min(0.5, 2 * _EXCESS_ERROR / load)
        independent = max(model.band_share * STEP, 2)
        plan["jump_share"] = np.clip(1 - _FALSE_JUMPS ** (1 / (independent - 1)), 0.5, 0.99)
        plan["least_jump"] = _LEAST_JUMP if independent > 4 else _LEAST_JUMP_OF_TONE

    def start(self, model: Model, position: int, fitted_until: int = 0) -> None:
        model = model if model.at_sample == position else model.at(position)
        if not self._settings.starts_from_fit:
            model = with_gain_in_weights(model)
        self.position, self.alarm_at = position, None
        self._adopt_delay(model)
        self._adopt_scales(model)
        for name, values in self._arrays.items():
            if name not in ("phase_filter", "phase_sums"):
                values[:] = 0
        columns = self._program.spread @ model.weights.astype(complex).view(float)
        self._arrays["weights"][: len(columns)] = self._arrays["fitted"][: len(columns)] = columns
        self._arrays["lanes"][2 * layout.TRACKERS * layout.LANES :] = layout.USUAL_LANE

        state = self._state
        kept = {
            name: state[name].copy()
            for name in ("uncertainty_linear", "uncertainty_rest", "phase_tiles")
        }
        state[...] = np.zeros((), layout.STATE)
        table_rad = model.rotation_rad * (abs(model.rotation_rad) > _SLOW_TURN_RAD)
        for name, value in (kept | {
            "gain": model.gain, "image": model.image, "dc": model.dc, "noise": model.residual_power,
            "rotation_rad": model.rotation_rad - table_rad,
            "tuning": np.exp(1j * model.tuning_phase_rad),
            "timing": model.timing_samples, "clock_rate": 1e-6 * model.clock_offset_ppm,
            "tile": position // TILE, "fitted_tiles": (fitted_until - position) // TILE,
            "usual_saving": 4 * model.residual_power, "since_jump": TILE, "jump_credit": 1,
        }).items():  # fmt: skip
            state[name] = value
        self._notes["table_rad"], self._notes["fitted_rad"] = table_rad, model.rotation_rad
        turns = np.exp(1j * table_rad * np.arange(TILE + 1))
        self._arrays["turns"].reshape(2, ROW)[:, : TILE + 1] = turns.real, turns.imag
        self._plan["tile_turn"], self._plan["turns"] = (
            turns[-1],
            self._program.turns * bool(table_rad),
        )
        self._plan["alarm_level"], self._primed = np.inf, not self._program.priming_tiles

    def _adopt_delay(self, model: Model) -> None:
        self._model, self.lookahead_samples = model, model.lookahead_samples
        # The kernel rounds its rows out to whole vectors, and a long filter reads a tile back.
        self._behind = model.delay_samples + model.reach[1] + 2 * TILE
        self._ahead = -model.delay_samples - model.reach[0]
        self._lead_bytes = 8 * (model.reach[1] + 2 * TILE)

    def _adopt_scales(self, model: Model) -> None:
        plan = self._plan
        plan["tx_scale"], plan["rx_scale"] = 1 / model.tx_rms, 1 / model.rx_rms
        plan["tx_imag_scale"] = (-1 if model.swapped else 1) / model.tx_rms
        plan["tx_limit"], plan["limit"] = model.tx_limit or np.inf, model.limit or 0
        plan["has_rails"], plan["resamples"] = model.rails is not None, model.resampler_reach
        for name, rail in zip(
            ("least_i", "greatest_i", "least_q", "greatest_q"), model.rails or (), strict=False
        ):
            plan[name] = rail
        plan["tuning_turn"] = np.exp(1j * model.tuning_rad * TILE)
        apart = model.rotation_rad or model.resampler_reach
        plan["follows"] = layout.FOLLOW_ALL if self._tracks else layout.FOLLOW_CARRIER * bool(apart)

    def allow(self, *, learn: bool, guard: bool) -> None:
        learn = learn and self._settings.algorithm != "ls"
        if self._plan["learns"] and not learn:  # Go on at the mean offset, without its jitter.
            self._state["rotation_rad"] = self._rotation_rad() - self._notes["table_rad"]
        self._plan["learns"], self._plan["guards"] = learn, guard
        if not guard:
            self._state["passing"] = self._state["harm"] = 0

    @property
    def model(self) -> Model:
        state, spread = self._state, self._program.spread
        columns = self._arrays["fitted"].astype(float) + self._arrays["change"]
        return replace(
            self._model,
            weights=(columns[: len(spread)] @ spread / 2).view(complex),
            gain=complex(state["gain"]),
            image=complex(state["image"]),
            dc=complex(state["dc"]),
            rotation_rad=self._rotation_rad(),
            at_sample=self.position,
            timing_samples=float(state["timing"]),
            clock_offset_ppm=1e6 * float(state["clock_rate"]),
            tuning_phase_rad=float(np.angle(state["tuning"])),
            phase_filter=self._phase_filter(),
        )

    def _rotation_rad(self) -> float:
        """The fit's carrier offset, until the tracker has seen more of it, or a whole turn."""
        fitted, tracked = float(self._notes["fitted_rad"]), STEP * int(self._state["tracked_steps"])
        mean = float(self._state["mean_rotation_rad"] + self._notes["table_rad"])
        known = tracked > self._model.fitted_samples and (fitted or abs(mean) * tracked > 2 * np.pi)
        return mean if known else fitted

    @property
    def passing(self) -> bool:
        return bool(self._state["passing"])

    def run(self, tx: History, rx: History, stop: int, out: np.ndarray) -> bool:
        if not self._primed:
            self._prime(tx)
        start = self.position
        if self._program.custom:
            self._evaluate_custom(tx, stop)
        reply = self._kernel(
            *self._addresses,
            tx.address(start - self._behind, stop + self._ahead) + self._lead_bytes,
            rx.address(start, stop),
            addressof(c_char.from_buffer(out.data)),
            stop - start,
        )
        status = reply % TILE
        self.position += reply - status
        if status:
            self._attend(status, tx, rx)
        return not status

    def _attend(self, status: int, tx: History, rx: History) -> None:
        at = self.position
        if status == layout.ALARM:
            self.alarm_at = at - layout.ALARM_TILES * TILE + int(self._state["onset_offset"])
        elif status == layout.SLIPPED:
            slip = int(np.sign(self._state["timing"]))
            self._state["timing"] -= slip
            self._adopt_delay(replace(self._model, delay_samples=self._model.delay_samples - slip))
        elif status == layout.PHASE_MEASURED:
            self._review_phase_filter()
        else:
            require_finite("RX", rx[at : at + TILE], at)
            require_finite("TX", tx[at - self._behind : at + TILE + self._ahead], at - self._behind)
            raise InputError(
                f"TX or RX jumps by many orders of magnitude near sample {at:,}, as "
                "damaged or misread samples do. Check the sample type, or cut that part out."
            )

    def _prime(self, tx: History) -> None:
        """A long filter needs the spectra of the tiles before the first."""
        samples, state = TILE * self._program.priming_tiles, self._state
        now, start = state.copy(), self.position - samples
        state["tile"] -= self._program.priming_tiles
        state["timing"] -= state["clock_rate"] * samples
        state["tuning"] *= np.exp(-1j * self._model.tuning_rad * samples)
        self._plan["priming"] = True
        sent = tx.address(start - self._behind, self.position + self._ahead) + self._lead_bytes
        self._kernel(*self._addresses, sent, None, None, samples)
        state[...], self._plan["priming"], self._primed = now, False, True

    def _evaluate_custom(self, tx: History, stop: int) -> None:
        """The kernel cannot call a user's functions, so it is handed their values."""
        evaluate, span = self.model.basis_over(tx, self.position, stop)
        rows = np.array([evaluate(signal) for signal in self._program.custom], np.complex64)
        self._custom = np.pad(rows, ((0, 0), (2 * TILE, 2 * TILE)))
        self._plan["custom"] = self._custom[0, 2 * TILE + span.start :].ctypes.data
        self._plan["custom_stride"] = self._custom.shape[1]

    def _review_phase_filter(self) -> None:
        sums, batch = self._arrays["phase_sums"], int(self._notes["batch"])
        self._use_phase_filter(design(sums.reshape(2, -1).astype(float)))
        if batch == _LAST_BATCH:
            sums *= 0.75
            self._plan["measures_phase"] = (
                _STRIDE_IN_USE if self._plan["tracks_phase"] else _STRIDE_IDLE
            )
        self._notes["batch"] = self._state["phase_tiles"] = min(2 * batch, _LAST_BATCH)

    def _use_phase_filter(self, found: PhaseFilter | None) -> None:
        self._plan["tracks_phase"] = bool(found and self._tracks and self._settings.phase_tracking)
        if found:
            self._arrays["phase_filter"][:] = found.coefficients
            self._plan["phase_power"], self._plan["phase_noise"] = (
                found.power_rad2,
                found.noise_rad2,
            )

    def _phase_filter(self) -> PhaseFilter | None:
        if not self._plan["tracks_phase"]:
            return None
        coefficients = self._arrays["phase_filter"].astype(float)
        return PhaseFilter(
            coefficients, float(self._plan["phase_power"]), float(self._plan["phase_noise"])
        )

    def watch(self, alarm_level: float) -> None:
        self._plan["alarm_level"], self.alarm_at = alarm_level / self._model.rx_rms**2, None
        self._state["last_level"] = self._state["earlier_level"] = 0

    def levels(self, start: int) -> np.ndarray:
        tiles = np.arange(start // TILE, self.position // TILE)[-layout.LOGGED_TILES :]
        return self._arrays["levels"].take(tiles, mode="wrap").astype(float) * self._model.rx_rms**2

    def learnt(self) -> dict[str, np.ndarray]:
        return {name: self._state[name] for name in ("uncertainty_linear", "uncertainty_rest")}

    def checkpoint(self) -> dict[str, np.ndarray]:
        plan = {name: self._plan[name] for name in _PLAN_MEMORY}
        return self._arrays | plan | {"state": self._state, "notes": self._notes}
