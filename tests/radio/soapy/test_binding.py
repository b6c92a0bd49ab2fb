import subprocess
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrsic.errors import InputError, RadioError
from sdrsic.radio.soapy import binding, describe_install
from sdrsic.radio.soapy.device import parse_arguments


@pytest.fixture
def device(bench):
    with closing(binding.make_device({"driver": "sdrsic_emulator", "like": "pluto"})) as device:
        yield device


def test_every_kind_of_result_crosses_the_c_interface(device):
    assert device.call("getHardwareKey") == "emulator"
    assert device.call("getHardwareInfo") == {"simulated": "true"}
    assert device.call("listAntennas", binding.RX, 0) == ["A_BALANCED"]
    assert device.call("getGainRange", binding.TX, 0) == (0, 89, 0)
    assert device.call("getFrequencyRange", binding.TX, 0) == [(70e6, 6e9, 0)]
    assert device.call("listSampleRates", binding.RX, 0) == [n * 1e6 for n in range(1, 11)]
    assert device.call("listChannelSensors", binding.RX, 0) == []
    device.call("setGain", binding.RX, np.int64(0), np.float32(12))
    assert device.call("getGain", binding.RX, 0) == 12


def test_an_exception_in_the_driver_keeps_its_text_and_does_not_linger(device):
    with pytest.raises(binding.DriverError, match="only CF32"):
        device.call("setupStream", binding.RX, "CS8", None, 0, None)
    assert device.call("getNumChannels", binding.RX) == 1


def test_buffers_that_c_would_misread_are_refused(device):
    stream = binding.Stream(device, binding.RX, [0], {})
    good = np.zeros((1, 64), np.complex64)
    for bad in (good.astype(complex), good[:, ::2], good[0], good.reshape(8, 8)):
        with pytest.raises(ValueError, match="contiguous"):
            stream.read(bad, 0)
    good.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        stream.read(good, 0)


def test_nothing_runs_on_a_closed_stream_or_device(device):
    stream = binding.Stream(device, binding.RX, [0], {})
    for thing, use in ((stream, stream.activate), (device, lambda: device.call("getDriverKey"))):
        thing.close()
        thing.close()
        with pytest.raises(RadioError, match="closed"):
            use()


def test_the_install_is_described_without_opening_anything(bench):
    found = dict(describe_install())
    assert found["SoapySDR"].startswith("0.8")
    assert "sdrsicEmulator" in found["SoapySDR modules"]


def test_a_missing_library_names_the_package(bench, cli, monkeypatch, tmp_path):
    monkeypatch.setenv("SDRSIC_SOAPY_LIBRARY", str(tmp_path / "absent.so"))
    run = cli("capture", *bench.flags("uhd"), "-o", tmp_path / "a.npz")
    assert run.status == 1
    assert "apt install libsoapysdr0.8" in run.err
    assert "apt install" in dict(describe_install())["SoapySDR"]


def test_another_abi_is_refused(monkeypatch, tmp_path):
    source = 'const char *SoapySDR_getABIVersion(void) { return "0.7"; }'
    build = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "old.so"]
    subprocess.run(build, input=source, text=True, check=True)
    monkeypatch.setenv("SDRSIC_SOAPY_LIBRARY", str(tmp_path / "old.so"))
    with pytest.raises(RadioError, match=r"ABI 0\.7, but 0\.8 is needed"):
        binding.library()


@given(st.dictionaries(st.text("abc_", min_size=1), st.text("xyz:=.é1")))
def test_the_drivers_keys_pass_through_and_ours_do_not(keys):
    text = " , ".join(f"{key} = {value}" for key, value in keys.items())
    parsed = parse_arguments(f"driver=d,{text},sdrsic_channel=1")
    assert (parsed.for_driver, parsed.channel) == ({"driver": "d"} | keys, 1)


@pytest.mark.parametrize(
    "text", ["", "serial=1", "driver=", "driver=d,sdrsic_oops=1", "driver=d,sdrsic_settle_s=nan"]
)
def test_bad_arguments_are_refused(text):
    with pytest.raises(InputError, match="--args"):
        parse_arguments(text)
