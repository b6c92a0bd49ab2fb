"""A program written against a release keeps working. tests/released.py made the records."""

import contextlib
import json
from pathlib import Path

import numpy as np
import pytest

import sdrsic
from sdrsic.recording import open_signal, stream_writer
from tests import released

RECORD = [
    line
    for path in sorted((Path(__file__).parent / "fixtures").glob("released-*.txt"))
    for line in path.read_text().splitlines()
]


def recorded(*starts):
    lines = [line for line in RECORD if line.startswith(starts)]
    assert lines
    return lines


def calls(lines):
    """For each callable, its arguments by position and by name alone."""
    parts = (line.split(maxsplit=2)[1:] for line in lines if line.startswith("call "))
    return {name: [half.split() for half in words.split("|")] for name, words in parts}


def takes_every_call(now, then):
    """Whether signature `now` accepts all that `then` did."""

    def bare(words):
        return [word.rstrip("?") for word in words]

    every_now, every_then = now[0] + now[1], then[0] + then[1]
    return (
        bare(now[0])[: len(then[0])] == bare(then[0])
        and set(bare(every_then)) - {"**"} <= set(bare(every_now))
        and ("**" in every_now or "**" not in every_then)
        and all(word in every_then for word in every_now if word[-1] not in "?*")
    )


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        ("a b? | c? d?", True),
        ("a? b? c? |", True),
        ("b? a | c?", False),
        ("a | b? c?", False),
        ("a b | c?", False),
        ("a b? | c? d", False),
        ("a b? | renamed?", False),
    ],
)
def test_a_signature_that_would_break_a_caller_is_noticed(now, fits):
    both = calls([f"call now {now}", "call then a b? | c?"])
    assert takes_every_call(**both) == fits


def test_every_name_is_still_there():
    assert not set(recorded("name ", "base ")) - set(released.names())


def test_every_call_is_still_accepted():
    now = calls(released.names())
    broken = {
        name: (then, now.get(name))
        for name, then in calls(RECORD).items()
        if name not in now or not takes_every_call(now[name], then)
    }
    assert not broken


def test_every_setting_is_still_accepted():
    pairs = (line.split()[1:] for line in recorded("setting "))
    settings = {name: json.loads(default) for name, default in pairs}
    assert sdrsic.Canceller(**settings).algorithm == "auto"


def test_every_command_and_flag_is_still_there_and_nothing_more_is_required():
    now, then = set(released.flags()), set(recorded("command ", "flag ", "required "))
    assert not {line for line in then - now if not line.startswith("required ")}
    required = (line for line in now - then if line.startswith("required "))
    assert not [line for line in required if f"command {line.split()[1]}" in then]


@pytest.fixture(scope="module")
def json_keys(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("released")):
        return {key for name in released.RUNS for key in released.json_keys(name)}


@pytest.mark.parametrize("command", released.RUNS)
def test_every_json_key_is_still_there_with_its_kind(json_keys, command):
    once_null = {f"{key.rpartition(' ')[0]} any" for key in json_keys}
    assert not set(recorded(f"json {command} ")) - json_keys - once_null


def test_what_public_calls_return_still_works_as_the_manual_said(tmp_path):
    capture = sdrsic.load(released.CAPTURES / "paper.npz")
    result = sdrsic.cancel(capture, "anlms", freeze_after=0.8, taps=8, imd_taps=8)
    assert isinstance(result.limit.cause, str)
    assert isinstance(result.limit.advice, str)
    again = sdrsic.cancel(capture, model=result.canceller)
    assert again.cancellation_db == pytest.approx(result.cancellation_db, abs=1)

    with stream_writer(tmp_path / "copy.npz", names=["rx"]) as writer:
        writer.write(rx=result.residual)
        writer.attach(noise=capture.noise)
        writer.sample_rate_hz, writer.meta["note"] = 1e6, "kept"
    samples, rate_hz = open_signal(*writer.paths)
    assert (rate_hz, samples.meta["note"]) == (1e6, "kept")
    np.testing.assert_array_equal(samples[:], result.residual)
