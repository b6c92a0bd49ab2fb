"""The manual and the README, followed page by page in an empty folder.

Every `sdrsic` command in them must parse. Those in code blocks also run, shortened, unless they
need what a test cannot have. A Pluto is the emulator. Python blocks run as they stand.
"""

import re
import shlex
import shutil
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import typer
from scipy.io import savemat

import sdrsic
from sdrsic.cli.main import COMMANDS, app
from tools.pluto_emulator.bench import Bench
from tools.pluto_emulator.server import Emulator

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# These search for devices, need SoapySDR or GNU Radio, or take minutes. Other tests run them.
ONLY_PARSED = re.compile(
    r"--scan|--radio (usrp|soapy)|--args|--uri|--scheduler|^(reproduce|gnuradio)"
)
# The last of a repeated option wins.
SHORTER = {
    "capture": ["--samples", "8192"],
    "live": ["--samples", "8192", "--lead-in", "4096"],
    "sweep": ["--samples", "4096", "--tx-gain", "-10:0:10"],
    "cancel": ["--jobs", "1"],
}


@cache
def command(name):
    return typer.main.get_command(app).get_command(None, name)


def arguments_in(line):
    """What follows `sdrsic` in a line of shell, up to a comment or a pipe."""
    found = re.search(r"(?:^|\s|/bin/)sdrsic ([^|]+)", line)
    return shlex.split(found[1], comments=True) if found else []


def shell_lines(language, code):
    if language == "console":  # Its other lines are output.
        return re.findall(r"^\$ (.*)", code, re.MULTILINE)
    return code.splitlines() if language == "sh" else []


@pytest.fixture(scope="module")
def users_files(tmp_path_factory):
    """The clone's captures, and the files that the manual takes the reader to have."""
    folder = tmp_path_factory.mktemp("files")
    shutil.copytree(ROOT / "captures", folder / "captures")
    capture = sdrsic.load(ROOT / "captures" / "run1.npz")
    tx, rx = capture.tx[:8192].astype(np.complex64), capture.rx[:8192].astype(np.complex64)
    for name in ("other.npz", "measured.npz", "run.mat"):
        sdrsic.Capture(tx, rx, 40e6).save(folder / name)
    for name, samples in {"sent": tx, "mine": tx, "tx": tx, "rx": rx}.items():
        samples.tofile(folder / f"{name}.cf32")
    for name in ("usrp_samples.dat", "received.ci16"):
        np.round(rx.view(np.float32) * 2**14).astype("<i2").tofile(folder / name)
    savemat(folder / "bench.mat", {"x": tx, "y": rx})
    savemat(folder / "fdTestbedData20MHz10dBm.mat", {"txSamples": tx, "analogResidual": rx})
    return folder


@each_page
def test_its_commands_and_python_run(page, cli, users_files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(users_files, tmp_path / "clone"))
    names = {}
    with ExitStack() as stack:
        if "--radio pluto" in page.read_text():
            emulator = stack.enter_context(Emulator(Bench()))
            monkeypatch.setenv("SDRSIC_PLUTO_URI", emulator.uri)
        for language, code in BLOCK.findall(page.read_text()):
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
            for line in shell_lines(language, code):
                words = arguments_in(line)
                if not words or ONLY_PARSED.search(" ".join(words)):
                    continue
                words = [each for word in words for each in expanded(word)]
                result = cli(*words, *SHORTER.get(words[0], []))
                assert result.status == 0, f"{line}\n{result.err}"


def expanded(word):
    return sorted(Path().glob(word)) if "*" in word else [word]


@each_page
def test_its_commands_parse_and_its_options_exist(page):
    text = page.read_text()
    lines = [line for block in BLOCK.findall(text) for line in shell_lines(*block)]
    quoted = [" ".join(code.split()) for code in re.findall(r"`([^`]+)`", BLOCK.sub("", text))]
    for line in lines + quoted:
        name, *words = arguments_in(line) or ["--help"]
        if name not in ("--help", "--version"):
            assert name in COMMANDS, line
            context = typer.Context(command(name))
            command(name).make_parser(context).parse_args(words)

    known = {
        flag
        for name in COMMANDS
        for option in command(name).params
        for flag in option.opts + option.secondary_opts
    }
    named = {code.split()[0] for code in quoted if code.startswith("--")}
    assert named - known <= {"--help", "--type"}  # The last is UHD's.


@each_page
def test_its_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", BLOCK.sub("", page.read_text())):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", BLOCK.sub("", target.read_text()), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert anchor in anchors, link
