from sdrsic.system import jit
from tests.stderr import without_compile_note


def test_compiling_is_announced_once_in_a_line_that_other_tests_ignore(cli, capsys):
    cli("--help")  # From here on, notices go to stderr.
    jit.announce.cache_clear()
    jit.announce()
    jit.announce()
    (line,) = capsys.readouterr().err.splitlines(keepends=True)
    assert without_compile_note(f"{line}error: kept\n") == "error: kept\n"
