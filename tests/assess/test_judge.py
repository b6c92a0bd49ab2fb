"""The figures over the whole recording, from residuals made by hand."""

import json

import numpy as np
import pytest

import sdrsic
from sdrsic.assess.judge import Run, assess
from sdrsic.assess.meter import Meter
from sdrsic.core.acquire import Alignment
from sdrsic.core.basis import TX, Tap
from sdrsic.core.model import Model
from sdrsic.core.settings import Settings
from sdrsic.report.figures import main_figure
from sdrsic.report.page import write_report
from tests.scenes import band_limited, db, lag, power, white

SAMPLES = 32_000


def judged(capture, residual, **model):
    one = np.ones(1, complex)
    run = Run(
        settings=Settings(),
        model=Model(taps=(Tap(TX),), weights=one, whitening=one[None], **model),
        events=(),
        tx=capture.tx,
        period_samples=None,
        alignment=Alignment(0, False, 1.0),
        first_delay=0,
        lead_in=range(4000),
        frozen_at=None,
    )
    meter = Meter(capture, capture.tx, 0)
    meter.add(0, capture.rx, residual.astype(np.complex64))
    return assess(capture, run, meter)


@pytest.fixture
def parts():
    rng = np.random.default_rng(0)
    return band_limited(rng, SAMPLES), 0.01 * white(rng, SAMPLES)


def test_a_good_score_does_not_hide_what_was_left_alone(parts):
    tx, noise = parts
    rx, residual = tx + noise, noise.copy()
    residual[6400:12_800], residual[24_000:] = rx[6400:12_800], rx[24_000:]
    result = judged(sdrsic.Capture(tx[:24_000], rx), residual)
    assert result.cancellation_db == pytest.approx(40, abs=0.5)
    assert result.overall_db == pytest.approx(db(power(rx) / power(residual)), abs=0.001)
    assert result.uncancelled_samples == 6400 + 8000
    where = "bypassed at 6,400 to 12,799; no TX at 24,000 to 31,999"
    assert result.fields()[:2] == [
        ("overall", f"{result.overall_db:.1f} dB over all of RX"),
        ("left alone", f"14,400 samples (45 %): {where}"),
    ]
    assert "45 % of RX left alone" in main_figure(result).get_suptitle()


def test_a_steady_run_has_a_short_summary(parts):
    tx, noise = parts
    result = judged(sdrsic.Capture(tx, tx + noise), noise, cfo_rad=1e-9)
    assert result.warnings == ()
    assert [*dict(result.fields())] == ["cancellation", "overall", "delay", "model", "limited by"]


def test_a_carrier_offset_is_told_in_hertz(parts):
    tx, noise = parts
    rx = tx * np.exp(-2j * np.pi * 0.11 * np.arange(SAMPLES)) + noise
    result = judged(sdrsic.Capture(tx, rx, 1e6), noise, cfo_rad=-2 * np.pi * 0.11)
    assert result.to_json()["carrier_offset_cycles"] == pytest.approx(-0.11)
    assert dict(result.fields())["carrier offset"] == "-110,000 Hz"


@pytest.mark.parametrize("delay", [4000, -7000])
def test_a_distant_echo_is_found_under_a_carrier_offset(parts, delay):
    tx, noise = parts
    turn = np.exp(0.7j * np.arange(SAMPLES))
    residual = 0.02 * lag(tx, delay) * turn + noise
    rx = (tx * turn + residual)[:24_000]
    result = judged(sdrsic.Capture(tx, rx), residual[:24_000], cfo_rad=0.7)
    assert result.limit.cause == "echo"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("noise_rms", "depth"), [(1, "40.0"), (0, "300.0")])
def test_a_bare_carrier_is_scored_and_drawn(parts, tmp_path, noise_rms, depth):
    tx, noise = np.ones(SAMPLES, complex), noise_rms * parts[1]
    result = judged(sdrsic.Capture(tx, 1j * tx + noise), noise)
    json.dumps(result.to_json(), allow_nan=False)
    assert result.fields()[0] == ("overall", f"{depth} dB over all of RX")
    assert not any("little was" in text or "clipping" in text for text in result.warnings)
    assert result.fields()[1][1].endswith("dB at the end, counting the carrier")
    assert float(result.fields()[1][1].split()[0]) == pytest.approx(float(depth), abs=0.3)
    write_report(tmp_path / "a.html", result, name="carrier", meta={})
    assert float(main_figure(result).get_suptitle().split()[0]) == pytest.approx(
        float(depth), abs=0.3
    )
