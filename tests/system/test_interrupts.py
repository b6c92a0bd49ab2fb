import signal

import pytest

from sdrsic.system.interrupts import Terminated, stop_on_signals, uninterrupted


@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, Terminated)]
)
def test_a_signal_waits_for_the_clean_up_and_then_stops_the_run(number, error):
    steps = []

    def run():
        with stop_on_signals():
            with uninterrupted():
                signal.raise_signal(number)
                steps.append("muted")
            steps.append("went on")

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore it.
    try:
        with pytest.raises(error):
            run()
    finally:
        signal.signal(signal.SIGINT, before)
    assert steps == ["muted"]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
