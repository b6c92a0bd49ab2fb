import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from sdrsic.errors import InputError, SdrsicError
from sdrsic.system.atomic import atomic_write, atomic_write_all, check_writable


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def write(paths, then=lambda: None, overwrite=True):
    with atomic_write_all(paths, overwrite=overwrite) as files:
        for file in files:
            file.write(b"new")
        then()


@pytest.fixture
def old(tmp_path):
    paths = [tmp_path / name for name in "abc"]
    for path in paths[:2]:
        path.write_bytes(b"old")
    return paths


def test_file_appears_only_at_the_end(tmp_path):
    with atomic_write(tmp_path / "a", overwrite=False) as file:
        file.write(b"new")
        assert not (tmp_path / "a").exists()
    assert snapshot(tmp_path) == {"a": b"new"}


def test_overwriting_keeps_permissions_and_links(old, tmp_path):
    old[0].chmod(0o600)
    old[2].symlink_to(old[0])
    write(old[1:])
    assert snapshot(tmp_path) == dict.fromkeys("abc", b"new")
    assert old[2].is_symlink()
    assert old[0].stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("name", "message"),
    [("a", "--force"), (".", "is a folder"), ("a/b", "is a file"), ("x" * 300, "too long")],
)
def test_unwritable_names_fail_before_the_work(old, tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check_writable(tmp_path / name, overwrite=False)


def test_a_name_taken_meanwhile_is_not_overwritten(tmp_path):
    first, second = tmp_path / "a", tmp_path / "b"
    with pytest.raises(InputError, match="exists"):
        write([first, second], lambda: second.write_bytes(b"theirs"), overwrite=False)
    assert snapshot(tmp_path) == {"b": b"theirs"}


@pytest.mark.parametrize(
    ("number", "raised"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_while_writing_changes_nothing(old, tmp_path, number, raised):
    handler = signal.getsignal(number)
    with pytest.raises(raised):
        write(old, lambda: signal.raise_signal(number))
    assert snapshot(tmp_path) == dict.fromkeys("ab", b"old")
    assert signal.getsignal(number) == handler


def test_a_signal_between_renames_waits_for_the_last(old, tmp_path, monkeypatch):
    replace = Path.replace

    def interrupted(path, target):
        signal.raise_signal(signal.SIGINT)
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(old)
    assert snapshot(tmp_path) == dict.fromkeys("abc", b"new")


def test_a_failed_rename_puts_the_old_files_back(old, tmp_path, monkeypatch):
    replace = Path.replace

    def failing(path, target):
        if target.name == "c":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(SdrsicError, match="No space left"):
        write(old)
    assert snapshot(tmp_path) == dict.fromkeys("ab", b"old")


def test_running_out_of_room_harms_no_file_in_any_format(tmp_path):
    """The kernel's own refusal, by a limit on file size, in a process of its own."""
    names = ["a.npz", "a.mat", "a.sigmf", "a.sigmf-meta", "a.cf32", "a.npy", "a.wav", "a.csv"]
    script = f"""
import resource, numpy as np
from sdrsic.errors import SdrsicError
from sdrsic.recording import stream_writer
for limit in (1000, 8030):  # While blocks arrive, and then while the file is put together.
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for name in {names}:
        if limit > 8000 and name in ("a.cf32", "a.sigmf-meta"):
            continue
        try:
            with stream_writer(name, names=["rx"], sample_rate_hz=1e6, overwrite=True) as writer:
                writer.write(rx=np.full(1000, 0.1j, np.complex64))
        except SdrsicError as error:
            print(error)
"""
    for name in names:
        (tmp_path / name).write_bytes(b"old")
    run = subprocess.run(
        [sys.executable, "-B", "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert (run.stderr, run.stdout.count("Nothing was changed")) == ("", 14)
    assert snapshot(tmp_path) == dict.fromkeys(names, b"old")
