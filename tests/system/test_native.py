"""The cache of machine code."""

from sdrsic.system import native


def test_a_damaged_cache_is_ignored(tmp_path):
    path = tmp_path / "made" / "block.bin"
    assert native._write(path, b"machine code")
    assert native._read(path) == b"machine code"
    path.write_bytes(path.read_bytes()[:-1])
    assert native._read(path) is None
    assert not native._write(path / "under a file", b"")
