"""The block: its ports, and its dealings with the scheduler."""

import logging
import os
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from sdrsic.core.canceller import Canceller
from sdrsic.core.kernels.native import block_kernel
from sdrsic.errors import InputError, SdrsicError
from sdrsic.units import to_db

_FIGURES, _FREEZE = pmt.intern("figures"), pmt.intern("freeze")
_log = logging.getLogger(__name__)


class canceller_cc(gr.basic_block):
    """TX on port 0 and RX on port 1; the residual out, with the index and the tags of RX.

    RX passes unchanged until TX is heard and a model is fitted. `algorithm` and `settings` are
    those of `Canceller`; or `model` names a saved one to start from.

    A fit holds the flowgraph up, which files do not mind and radios do. With a radio, pass
    `background=True`, and the samples flow on meanwhile.

    Port "freeze" takes true or false, alone or in a pair, as `set_frozen` does. Port "figures"
    gives a dictionary every `report_samples`, and at once when cancelling starts or fails.
    """

    def __init__(
        self,
        algorithm: str = "auto",
        *,
        background: bool = False,
        model: str | os.PathLike[str] | None = None,
        frozen: bool = False,
        report_samples: int = 1 << 18,
        **settings: Any,
    ) -> None:
        super().__init__("sdrsic canceller", in_sig=[np.complex64] * 2, out_sig=[np.complex64])
        if model is None:
            self.canceller = Canceller(algorithm, background=background, **settings)
        elif settings or algorithm != "auto":
            raise InputError("a saved model brings its own algorithm and settings; leave them out.")
        else:
            self.canceller = Canceller.load(model, background=background)
        block_kernel()  # The first run ever compiles it, which must not happen among the samples.
        self._frozen, self._report_samples = frozen, report_samples
        self._unanswered = self._unsent = np.zeros(0, np.complex64)  # RX, and the residual.
        self._answered = self._reported = 0
        self._energies = np.zeros(2)  # Of RX and of the residual, since the last report.
        self._state = ""
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.message_port_register_out(_FIGURES)
        self.message_port_register_in(_FREEZE)
        self.set_msg_handler(_FREEZE, self._on_freeze)

    def set_frozen(self, frozen: bool) -> None:
        """Stop learning, or learn again, from the next block on. Any thread may call this."""
        self._frozen = bool(frozen)

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [0 if len(self._unsent) else 1] * ninputs

    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        # Not a sync block: a model that reads TX ahead of RX answers a few samples late.
        (tx, rx), (out,) = input_items, output_items
        count = min(len(tx), len(rx), len(out))
        if count and not len(self._unsent):
            self._unsent = self._cancel(tx[:count], rx[:count])
            for tag in self.get_tags_in_window(1, 0, count):
                self.add_item_tag(0, tag)
            self.consume_each(count)
        ready, self._unsent = self._unsent[: len(out)], self._unsent[len(out) :]
        out[: len(ready)] = ready
        return len(ready)

    def _cancel(self, tx: np.ndarray, rx: np.ndarray) -> np.ndarray:
        heard = np.concatenate([self._unanswered, rx])  # A copy: the scheduler reuses its own.
        try:
            if self._frozen != self.canceller.frozen:
                (self.canceller.freeze if self._frozen else self.canceller.unfreeze)()
            residual = self.canceller.process(tx, rx)
            self._report(heard[: len(residual)], residual)
        except Exception as error:  # One that reached the scheduler would hang the flowgraph.
            residual = heard
            self._recover(error)
            self._report(heard, residual, error)
        self._unanswered = heard[len(residual) :]
        return residual

    def _recover(self, error: Exception) -> None:
        """Bad samples leave the model sound. After anything else, start afresh."""
        foreseen = isinstance(error, SdrsicError)
        if self._state != "error":
            _log.warning("sdrsic passes RX unchanged: %s", error, exc_info=not foreseen)
        (self.canceller.restart if foreseen else self.canceller.reset)()

    def _report(self, rx: np.ndarray, residual: np.ndarray, error: Exception | None = None) -> None:
        self._answered += len(rx)
        self._energies += [np.vdot(each, each).real for each in (rx, residual)]
        samples = self._answered - self._reported
        due = samples >= self._report_samples
        if self._state == "cancelling" and not (due or error):
            return  # Asking for the state costs as much as cancelling a block.
        state = "error" if error else self.canceller.state
        if state == self._state and not due:
            return
        rx_db, residual_db = (to_db(energy / max(samples, 1)) for energy in self._energies)
        figures = {
            "sample": self._answered,
            "state": state,
            "reason": str(error or self.canceller.reason),
            "frozen": self._frozen,
            "rx_db": rx_db,
            "residual_db": residual_db,
            "cancellation_db": 0.0 if rx_db == residual_db else rx_db - residual_db,
            "delay_samples": self.canceller.delay_samples,
            "weights": len(self.canceller.weights),
        }
        self.message_port_pub(_FIGURES, pmt.to_pmt(figures))
        self._state, self._reported, self._energies[:] = state, self._answered, 0

    def _on_freeze(self, message: Any) -> None:
        value = pmt.cdr(message) if pmt.is_pair(message) else message
        if pmt.is_bool(value) or pmt.is_integer(value) or pmt.is_real(value):
            self.set_frozen(pmt.to_python(value))
        else:
            _log.warning("sdrsic's freeze port takes true or false, not %s", message)
