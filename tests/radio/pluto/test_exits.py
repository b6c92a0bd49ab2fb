"""However a process ends, the emulated Pluto is left silent."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from subprocess import PIPE

import pytest

from tests.radio.pluto.bench import Bench, Emulator, assert_released, wait_for
from tests.stderr import without_compile_note

MAIN = "from sdrsic.cli.main import main; main()"


@contextmanager
def start(script, *arguments):
    """Python in its own process, where Ctrl-C works even if the suite is a background job."""
    allow = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    command = [sys.executable, "-c", allow + script, *map(str, arguments)]
    with subprocess.Popen(command, stdout=PIPE, stderr=PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def start_capture(emulator, path):
    options = ("--radio", "pluto", "--uri", emulator.uri, "--samples", 1_000_000, "-o", path)
    return start(MAIN, "capture", *options)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_in_mid_capture_silences_tx_without_a_crash(tmp_path, number):
    with Emulator() as emulator, start_capture(emulator, tmp_path / "run.npz") as process:
        wait_for(lambda: emulator.block_count >= 3)
        process.send_signal(number)
        _, err = process.communicate()
        assert_released(emulator)
    assert (process.returncode, without_compile_note(err).strip()) == (128 + number, "")
    assert not list(tmp_path.iterdir())


def test_sigterm_ends_live_with_its_summary_and_tx_silent():
    with (
        Emulator() as emulator,
        start(MAIN, "live", "--radio", "pluto", "--uri", emulator.uri, "--json") as process,
    ):
        wait_for(lambda: emulator.block_count >= 9)
        process.terminate()
        out, err = process.communicate()
        assert_released(emulator)
    assert process.returncode == 128 + signal.SIGTERM, err
    assert json.loads(out)["above_noise_db"] < 2


def test_an_unplugged_radio_gets_one_line_and_none_from_libiio(tmp_path):
    with (
        Emulator(Bench(fault="unplug", after=2)) as emulator,
        start_capture(emulator, tmp_path / "run.npz") as process,
    ):
        _, err = process.communicate()
        assert not emulator.radiating
    (line,) = without_compile_note(err).splitlines()
    assert (process.returncode, line[:20]) == (1, "error: lost the link")


def test_a_script_that_never_closes_its_radio_still_ends_silent():
    script = (
        "import sys\n"
        "from sdrsic.radio import RadioSettings\nfrom sdrsic.radio.pluto import radio as pluto\n"
        "radio = pluto.PlutoRadio(RadioSettings(), sys.argv[1])\n"
        "stream = radio.blocks()\n"
        "def first(): return next(stream)\n"
        "first()\n"
    )
    with Emulator() as emulator, start(script, emulator.uri) as process:
        assert (process.communicate()[1], process.returncode) == ("", 0)
        assert_released(emulator)
