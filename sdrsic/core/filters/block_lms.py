"""The whitened block rule: sets the kernel up, runs it, and reads what it has learnt."""

import struct
from ctypes import c_void_p
from dataclasses import astuple, replace

import numpy as np

from sdrsic.core.filters.base import FilterSettings, with_gain_in_weights
from sdrsic.core.filters.phase_noise import PhaseLearner
from sdrsic.core.filters.plan import plan_for
from sdrsic.core.history import History
from sdrsic.core.kernels import layout
from sdrsic.core.kernels.layout import BLOCK, ROW, SUB_BLOCK
from sdrsic.core.kernels.memory import SAMPLES_FIELD
from sdrsic.core.kernels.native import block_kernel
from sdrsic.core.kernels.program import Program
from sdrsic.core.model import DC, Model, PhaseFilter
from sdrsic.core.samples import require_finite
from sdrsic.errors import InputError
from sdrsic.system.blas import one_thread

_SLOW_TURN_RAD = 1e-5  # A carrier offset up to this needs no table: a line follows it in a step.
_LONG_SAMPLES = 49_152  # Half of so much RX is forgotten at once, and need never be copied.
_NOTES = np.dtype([("table_rad", "f8"), ("fitted_rad", "f8"), ("usual_norm", "f8")])
_UNCERTAINTIES = ("uncertainty_linear", "uncertainty_rest")
_PHASE_PLAN = ("phase_power", "phase_noise", "phase_fade")
_CHANGING_PLAN = ("alarm_level", "tracks_phase", "phase_batch", "phase_stride", "block_turn")
_NO_FEED = 0, 0, 0, 0
_pack_call = struct.Struct(f"{layout.CALL.itemsize // 8}q").pack_into  # Quicker than NumPy.


class BlockLms:
    """The one place that knows the kernel's memory."""

    alarm_at: int | None

    def __init__(self, model: Model, settings: FilterSettings) -> None:
        self._settings, self._program = settings, Program(model)
        self._plan, self._state = self._program.plan, self._program.state
        self._arrays, self._notes = self._program.arrays, np.zeros((), _NOTES)
        self._call = bytearray(layout.CALL.itemsize)
        records = self._plan, self._state, np.frombuffer(self._call)
        self._records = tuple(c_void_p(record.ctypes.data) for record in records)
        known = model.fitted_samples
        each = model.residual_power / known if known else 1 / len(model.taps)
        for name, taps in zip(_UNCERTAINTIES, ("linear_taps", "other_taps"), strict=True):
            self._state[name] = each * self._plan[taps]
        self._phase = PhaseLearner(model.occupancy)
        self._use_phase_filter(model.phase_filter)
        self.allow(learn=True, guard=True)

    def start(self, model: Model, position: int, fitted_until: int = 0) -> None:
        model = model if model.at_sample == position else model.at(position)
        if not self._settings.policy.starts_from_fit:
            model = with_gain_in_weights(model)
        self.position, self.alarm_at, self._primed = position, None, False
        self._adopt_delay(model)
        table_rad = model.cfo_rad * (abs(model.cfo_rad) > _SLOW_TURN_RAD)
        turns = np.exp(1j * table_rad * np.arange(BLOCK + 1))
        self._notes["table_rad"], self._notes["fitted_rad"] = table_rad, model.cfo_rad
        _fill(self._plan, **plan_for(model, self._settings), alarm_level=np.inf)
        _fill(self._plan, block_turn=turns[-1], turns=self._program.turns * bool(table_rad))

        for name, values in self._arrays.items():
            if name not in ("phase_filter", "phase_samples"):
                values[:] = 0
        columns = self._program.spread @ model.weights.astype(complex).view(float)
        self._arrays["weights"][: len(columns)] = self._arrays["fitted"][: len(columns)] = columns
        usual_steps = layout.TRACKER_STEPS[layout.USUAL_CANDIDATE]
        self._arrays["paces"][layout.STEP_IN_USE : layout.OFFSET_IN_USE] = usual_steps
        self._arrays["turns"].reshape(2, ROW)[:, : BLOCK + 1] = turns.real, turns.imag

        kept = {name: self._state[name].item() for name in (*_UNCERTAINTIES, "phase_blocks")}
        self._state[...] = np.zeros((), layout.STATE)
        _fill(
            self._state, **kept, gain=model.gain, image=model.image, dc=model.dc,
            cfo_rad=model.cfo_rad - table_rad, tuning=np.exp(1j * model.lo_phase_rad),
            timing=model.timing_samples, clock_rate=1e-6 * model.clock_offset_ppm,
            block=position // BLOCK, fitted_blocks=(fitted_until - position) // BLOCK,
            noise=model.residual_power, usual_saving=4 * model.residual_power,
            since_jump=BLOCK, jump_credit=1,
        )  # fmt: skip

    def _adopt_delay(self, model: Model) -> None:
        self._model, self.lookahead_samples = model, model.lookahead_samples
        # The kernel rounds its rows out to whole vectors, and a long filter reads a block back.
        self._behind = model.delay_samples + model.lag_span[1] + 2 * BLOCK
        self._ahead = -model.delay_samples - model.lag_span[0]
        _fill(self._plan, tx_behind=model.lag_span[1] + 2 * BLOCK, tx_ahead=-model.lag_span[0])

    def allow(self, *, learn: bool, guard: bool) -> None:
        learn = learn and self._settings.policy.learns
        if self._plan["learns"] and not learn:  # Go on at the mean offset, without its jitter.
            self._state["cfo_rad"] = self._cfo_rad() - self._notes["table_rad"]
        self._plan["learns"], self._plan["guards"] = learn, guard
        if not guard:
            self._state["bypassed"] = self._state["harm"] = 0

    @property
    def model(self) -> Model:
        state, gather = self._state, self._program.gather
        columns = self._arrays["fitted"].astype(float) + self._arrays["change"]
        return replace(
            self._model,
            weights=(gather @ columns[: gather.shape[1]]).view(complex),
            gain=complex(state["gain"]),
            image=complex(state["image"]),
            dc=complex(state["dc"]),
            cfo_rad=self._cfo_rad(),
            at_sample=self.position,
            timing_samples=float(state["timing"]),
            clock_offset_ppm=1e6 * float(state["clock_rate"]),
            lo_phase_rad=float(np.angle(state["tuning"])),
            phase_filter=self._phase_filter(),
        )

    def _cfo_rad(self) -> float:
        """The fit's carrier offset, until the tracker has seen more of it, or a whole turn."""
        fitted, tracked = (
            float(self._notes["fitted_rad"]),
            SUB_BLOCK * int(self._state["tracked_steps"]),
        )
        mean = float(self._state["mean_cfo_rad"] + self._notes["table_rad"])
        known = tracked > self._model.fitted_samples and (fitted or abs(mean) * tracked > 2 * np.pi)
        return mean if known else fitted

    @property
    def bypassed(self) -> bool:
        return bool(self._state["bypassed"])

    def run(self, tx: History, rx: History, stop: int, out: np.ndarray) -> bool:
        if not self._primed:
            self._prime(tx, out)
        start = self.position
        if self._program.custom:
            self._evaluate_custom(tx, stop)
        in_place = stop - start >= _LONG_SAMPLES and not stop % BLOCK
        feeds = tx.feed(start - self._behind, stop + self._ahead) + rx.feed(start, stop, in_place)
        _pack_call(self._call, 0, *feeds, id(out) + SAMPLES_FIELD, stop - start)
        reply = self._kernel(*self._records)
        status = reply % BLOCK
        self.position += reply - status
        if status:
            self._attend(status, tx, rx)
        return not status

    def _attend(self, status: int, tx: History, rx: History) -> None:
        at = self.position
        if status == layout.ALARM:
            self.alarm_at = at - layout.ALARM_BLOCKS * BLOCK + int(self._state["onset_offset"])
        elif status == layout.SLIPPED:
            slip = int(np.sign(self._state["timing"]))
            self._state["timing"] -= slip
            self._adopt_delay(replace(self._model, delay_samples=self._model.delay_samples - slip))
        elif status == layout.PHASE_MEASURED:
            self._review_phase_filter()
        else:
            require_finite("RX", rx[at : at + BLOCK], at)
            require_finite(
                "TX", tx[at - self._behind : at + BLOCK + self._ahead], at - self._behind
            )
            raise InputError(
                f"TX or RX jumps by many orders of magnitude near sample {at:,}, as "
                "damaged or misread samples do. Check the sample type, or cut that part out."
            )

    def _prime(self, tx: History, out: np.ndarray) -> None:
        """A long filter needs the spectra of the blocks before the first."""
        self._kernel = block_kernel()  # Not sooner: a model that is only read needs no compiler.
        samples, state = BLOCK * self._program.priming_blocks, self._state
        now, start = state.copy(), self.position - samples
        state["block"] -= self._program.priming_blocks
        state["timing"] -= state["clock_rate"] * samples
        state["tuning"] *= np.exp(-1j * self._model.lo_offset_rad * samples)
        self._plan["priming"] = True
        tx.settle()
        feeds = tx.feed(start - self._behind, self.position + self._ahead) + _NO_FEED
        _pack_call(self._call, 0, *feeds, id(out) + SAMPLES_FIELD, samples)
        self._kernel(*self._records)
        state[...], self._plan["priming"], self._primed = now, False, True

    def _evaluate_custom(self, tx: History, stop: int) -> None:
        """The kernel cannot call a user's functions, so it is handed their values."""
        evaluate, span = self.model.basis_over(tx, self.position, stop)
        rows = np.array([evaluate(signal) for signal in self._program.custom], np.complex64)
        self._custom = np.pad(rows, ((0, 0), (2 * BLOCK, 2 * BLOCK)))
        self._plan["custom"] = self._custom[0, 2 * BLOCK + span.start :].ctypes.data
        self._plan["custom_stride"] = self._custom.shape[1]

    def _review_phase_filter(self) -> None:
        blocks = self._arrays["phase_samples"].reshape(-1, 4, BLOCK)[: self._plan["phase_batch"]]
        blocks, self._state["phase_blocks"] = blocks / np.float32(abs(self._state["gain"])), 0
        error, v = blocks[:, 0] + 1j * blocks[:, 1], blocks[:, 2] + 1j * blocks[:, 3]
        with one_thread():
            self._use_phase_filter(self._phase.learn(error, v))

    def _use_phase_filter(self, found: PhaseFilter | None) -> None:
        if not (self._settings.policy.tracks and self._settings.phase_tracking):
            return
        self._plan["tracks_phase"] = found is not None
        self._plan["phase_batch"], self._plan["phase_stride"] = self._phase.schedule
        if found:
            self._arrays["phase_filter"][:] = found.coefficients
            for name, value in zip(_PHASE_PLAN, astuple(found)[1:], strict=True):
                self._plan[name] = value

    def _phase_filter(self) -> PhaseFilter | None:
        if not self._plan["tracks_phase"]:
            return None
        scalars = (float(self._plan[name]) for name in _PHASE_PLAN)
        return PhaseFilter(self._arrays["phase_filter"].astype(float), *scalars)

    def watch(self, alarm_level: float) -> None:
        self._plan["alarm_level"], self.alarm_at = alarm_level / self._model.rx_rms**2, None
        self._state["last_level"] = self._state["earlier_level"] = 0
        if self._state["pace"]:
            self._rebalance()

    @one_thread()
    def _rebalance(self) -> None:
        """Hand the weights' growth and DC to the trackers, which leaves the prediction as it is.

        Weights on slopes and the trackers undo each other's moves, and would walk apart for ever.
        """
        state, arrays, model = self._state, self._arrays, self.model
        if model.taps[0] == DC and not self._plan["turns"]:
            dc = model.gain * complex(*arrays["change"][:2])
            state["dc"] += dc + model.image * dc.conjugate()
            arrays["change"][:2], arrays["weights"][:2] = 0, arrays["fitted"][:2]
        norm = np.linalg.norm(np.linalg.solve(model.whitening.conj().T, model.weights)[1:])
        self._notes["usual_norm"] = usual = float(self._notes["usual_norm"]) or norm
        if norm > 0:
            state["gain"] *= norm / usual
            for name in ("weights", "fitted", "change", "slope"):
                arrays[name] *= usual / norm

    def levels(self, start: int) -> np.ndarray:
        blocks = np.arange(start // BLOCK, self.position // BLOCK)[-layout.LOGGED_BLOCKS :]
        logged = self._arrays["levels"][blocks & layout.LOGGED_BLOCKS - 1]
        return logged.astype(float) * self._model.rx_rms**2

    def learnt(self) -> dict[str, np.ndarray]:
        return {name: self._state[name] for name in _UNCERTAINTIES}

    def checkpoint(self) -> dict[str, np.ndarray]:
        plan = {name: self._plan[name] for name in (*_CHANGING_PLAN, *_PHASE_PLAN)}
        return (
            self._arrays
            | plan
            | {
                "state": self._state,
                "notes": self._notes,
                "phase_sums": self._phase.sums,
                "phase_counts": self._phase.counts,
            }
        )


def _fill(record: np.ndarray, **values: complex) -> None:
    for name, value in values.items():
        record[name] = value
