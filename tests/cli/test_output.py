"""Progress, on a clock that the test sets."""

from types import SimpleNamespace

from sdrsic.cli import output


def lines_for(monkeypatch, capsys, steps):
    clock = SimpleNamespace(now_s=0.0)
    monkeypatch.setattr(output, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    with output.progress("run") as update:
        for now_s, fraction in steps:
            clock.now_s = now_s
            update(fraction)
    printed = capsys.readouterr()
    assert not printed.out
    return printed.err.splitlines()


def test_a_long_run_logs_each_tenth_once(monkeypatch, capsys):
    steps = [(step, step / 100) for step in range(101)]
    assert lines_for(monkeypatch, capsys, steps) == [f"run {p:3d} %" for p in range(0, 101, 10)]


def test_a_short_run_is_quiet_even_after_a_slow_start(monkeypatch, capsys):
    assert lines_for(monkeypatch, capsys, [(9.0, 0.5), (9.1, 1.0)]) == []
