"""The block: its ports, and its dealings with the scheduler."""

import logging
import os
import time
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from sdrsic.core.canceller import Canceller
from sdrsic.core.kernels.native import block_kernel
from sdrsic.dsp.samples import squeezed
from sdrsic.errors import InputError, SdrsicError
from sdrsic.gnuradio.aligner import HISTORY_SAMPLES, LEAD_SAMPLES, Aligner, Span
from sdrsic.gnuradio.figures import Figures
from sdrsic.gnuradio.tags import Piece, TagReader

_FIGURES, _FREEZE = pmt.intern("figures"), pmt.intern("freeze")
_MOST_PORTS = 8
_BUFFER_SAMPLES = 1 << 15  # With the usual 8,192, most of the time goes on the calls themselves.
# Python cannot ask the scheduler whether a port has ended, so the end of TX is a wait in vain.
# A file's thread is back within the first even on a busy host. A radio's RX cannot wait as long.
_FILE_WAIT_S, _RADIO_WAIT_S = 1.0, 0.05
_POLL_S = 2e-4  # A buffer lasts eight times as long at 20 MS/s.
_LONGEST_POLL_S = 1e-3  # Any more was a host that held up TX's thread as well.
_log = logging.getLogger(__name__)


class canceller_cc(gr.basic_block):
    """TX on port 0 and RX on port 1; the residual out, with the index and the tags of RX.

    With more `tx_ports` or `rx_ports`, all of TX comes first, and each RX has its output.
    RX passes unchanged until TX is heard and a model is fitted. `algorithm` and `settings` are
    those of `Canceller`; or `model` names a saved one to start from.

    A fit holds the flowgraph up, which files do not mind and radios do. With a radio, pass
    `background=True`, and the samples flow on meanwhile. RX waits for TX for at most `max_wait_s`:
    by default 1 s, or 0.05 s in the background.

    It reads gr-uhd's tags of time and bursts, with `length_tag` as the sink's TSB tag name, and
    learns only while the last tag `adapt` was true.

    Port "freeze" takes true or false, alone or in a pair, as `set_frozen` does. Port "figures"
    gives a dictionary every `report_samples`, and at once when cancelling starts or fails.
    """

    def __init__(
        self,
        algorithm: str = "auto",
        *,
        tx_ports: int = 1,
        rx_ports: int = 1,
        background: bool = False,
        model: str | os.PathLike[str] | None = None,
        frozen: bool = False,
        report_samples: int = 1 << 18,
        max_wait_s: float | None = None,
        length_tag: str = "packet_len",
        **settings: Any,
    ) -> None:
        for name, count in (("tx_ports", tx_ports), ("rx_ports", rx_ports)):
            if not (isinstance(count, int | np.integer) and 1 <= count <= _MOST_PORTS):
                raise InputError(
                    f"{name} is a whole number from 1 to {_MOST_PORTS}, not {count!r}."
                )
        if max_wait_s is None:
            max_wait_s = _RADIO_WAIT_S if background else _FILE_WAIT_S
        if not 0 <= max_wait_s < np.inf:
            raise InputError(f"max_wait_s must be finite and not negative; it is {max_wait_s}.")
        inputs, outputs = [np.complex64] * (tx_ports + rx_ports), [np.complex64] * rx_ports
        super().__init__("sdrsic canceller", in_sig=inputs, out_sig=outputs)
        if model is None:
            self.canceller = Canceller(algorithm, background=background, **settings)
        elif settings or algorithm != "auto":
            raise InputError("a saved model brings its own algorithm and settings; leave them out.")
        else:
            self.canceller = Canceller.load(model, background=background)
        block_kernel()  # The first run ever compiles it, which must not happen among the samples.
        self._tx_ports, self._rx_ports = range(tx_ports), range(tx_ports, len(inputs))
        self._frozen, self._background, self._max_wait_s = frozen, background, max_wait_s
        rate_hz = self.canceller.settings.sample_rate_hz
        self._aligner = Aligner(tx_ports, rate_hz, background, max_wait_s)
        self._tags, self._figures = TagReader(length_tag), Figures(rx_ports, report_samples)
        self._rx_seen_s = time.monotonic()
        # The scheduler sizes buffers before a block by its decimation, and needs it no further.
        self.set_relative_rate(1, _BUFFER_SAMPLES // 2 - 1)
        for port in range(rx_ports):
            self.set_min_output_buffer(port, _BUFFER_SAMPLES)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.message_port_register_out(_FIGURES)
        self.message_port_register_in(_FREEZE)
        self.set_msg_handler(_FREEZE, self._on_freeze)

    def set_frozen(self, frozen: bool) -> None:
        """Stop learning, or learn again, from the next block on. Any thread may call this."""
        self._frozen = bool(frozen)

    def start(self) -> bool:
        self._rx_seen_s = time.monotonic()
        return True

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """The scheduler ends a block that it cannot satisfy, once the port in question has ended.

        Before it gives up, it asks again for half the output, down to one item. So asking for the
        sides in turn, and for RX last, wakes us for either and ends us with RX.
        """
        if self._aligner.queued_samples:
            return [0] * ninputs
        wants_tx = noutput_items.bit_length() % 2 == 0 and (self._aligner.takes_tx or self._no_rx)
        ports = self._tx_ports if wants_tx else self._rx_ports
        return [int(port in ports) for port in range(ninputs)]

    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        aligner, began_s = self._aligner, time.monotonic()
        took, done = self._take_input(input_items), 0
        while most := min(len(output_items[0]) - done, self._figures.due_in_samples):
            if (span := aligner.next_span(self.canceller, most)) is None:
                break
            residual = self._cancel(span)
            if not span.lost:
                for out, row in zip(output_items, residual, strict=True):
                    out[done : done + len(row)] = row
                done += residual.shape[1]
        if aligner.queued_samples and not (took or done):
            time.sleep(_POLL_S)
            aligner.idle_s += min(time.monotonic() - began_s, _LONGEST_POLL_S)
        return done

    @property
    def _no_rx(self) -> bool:
        """Whether a radio's RX is away. Its sink must go on, so the oldest TX gives way."""
        return self._background and time.monotonic() - self._rx_seen_s > self._max_wait_s

    def _take_input(self, input_items: list[np.ndarray]) -> bool:
        aligner = self._aligner
        rx = self._take(input_items, self._rx_ports) if aligner.takes_rx else []
        for piece in rx:
            aligner.put_rx(piece)
        if aligner.queued_samples:
            self._rx_seen_s = time.monotonic()
        elif self._no_rx:
            aligner.history.keep_newest(HISTORY_SAMPLES // 2)
        tx = self._take(input_items, self._tx_ports) if aligner.takes_tx else []
        for piece in tx:
            aligner.put_tx(piece)
        return bool(rx or tx)

    def _take(self, input_items: list[np.ndarray], ports: range) -> list[Piece]:
        """As much as all of `ports` have, in a copy: the scheduler reuses its own memory."""
        count = min(LEAD_SAMPLES, *(len(input_items[port]) for port in ports))
        if not count:
            return []
        samples, tags = np.array([input_items[port][:count] for port in ports]), []
        for output, port in enumerate(ports):
            for tag in self.get_tags_in_window(port, 0, count):
                tags.append((index := tag.offset - self.nitems_read(port), tag))
                if ports is self._rx_ports:
                    at = self.nitems_written(output) + self._aligner.queued_samples + index
                    self.add_item_tag(output, at, tag.key, tag.value, tag.srcid)
            self.consume(port, count)
        return self._tags.pieces(samples, tags)

    def _cancel(self, span: Span) -> np.ndarray:
        canceller, failure = self.canceller, None
        tx, rx = squeezed(span.tx), squeezed(span.rx)
        try:
            if self._frozen != canceller.frozen:
                (canceller.freeze if self._frozen else canceller.unfreeze)()
            residual = canceller.process(tx, rx, adapt=span.adapt)
            if residual.shape != rx.shape:  # It waits for TX, which we have done already.
                residual = np.concatenate([residual, canceller.flush()], axis=-1)
            residual = residual.reshape(span.rx.shape)
        except Exception as error:  # One that reached the scheduler would hang the flowgraph.
            residual, failure = span.rx, error
            self._recover(error)
        if not span.lost and (
            report := self._figures.report(canceller, span.rx, residual, failure)
        ):
            report["lost_samples"] = self._aligner.lost_samples
            self.message_port_pub(_FIGURES, pmt.to_pmt(report))
        return residual

    def _recover(self, error: Exception) -> None:
        """Bad samples leave the model sound. After anything else, start afresh."""
        foreseen = isinstance(error, SdrsicError)
        if self._figures.state != "error":
            _log.warning("sdrsic passes RX unchanged: %s", error, exc_info=not foreseen)
        (self.canceller.restart if foreseen else self.canceller.reset)()
        self._aligner.restart()

    def _on_freeze(self, message: Any) -> None:
        value = pmt.cdr(message) if pmt.is_pair(message) else message
        if pmt.is_bool(value) or pmt.is_integer(value) or pmt.is_real(value):
            self.set_frozen(pmt.to_python(value))
        else:
            _log.warning("sdrsic's freeze port takes true or false, not %s", message)
