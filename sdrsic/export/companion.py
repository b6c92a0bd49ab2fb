"""Makes `sdrsic.gnuradio` known to GNU Radio Companion, or finds why it cannot be.

Companion runs on the system's Python, which cannot see a venv. So the block that we describe to it
names the venv, and is first tried on that Python, in another process: GNU Radio beside the wrong
NumPy may crash.
"""

import importlib.util
import json
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from string import Template

from sdrsic.errors import SdrsicError
from sdrsic.system.atomic import write_text

_FILE = "sdrsic_canceller_cc.block.yml"
_VENV = "-m venv --system-site-packages"
# In the order of a flowgraph that Companion writes, and then what a fit would import.
_PROBE = """
from gnuradio import gr
{imports}
import numba, scipy.linalg
from gnuradio.grc.core.Config import Config
print(gr.version(), Config(gr.version()).hier_block_lib_dir, sep="\\n")
"""


@dataclass(frozen=True)
class Companion:
    version: str
    block_file: Path

    @property
    def has_block(self) -> bool:
        return self.block_file.is_file() and self.block_file.read_text("utf-8") == _description()

    def install(self) -> None:
        try:
            self.block_file.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SdrsicError(
                f"cannot make {self.block_file.parent}: {error.strerror}. "
                "Set GRC_HIER_PATH to another folder, for Companion too."
            ) from None
        write_text(self.block_file, _description(), overwrite=True)


def find() -> Companion:
    """The Companion that can run our block. If there is none, the error says why."""
    python = _companions_python()
    if importlib.util.find_spec("gnuradio") is None:
        if python is None:
            raise SdrsicError("GNU Radio is not installed; on Debian, `apt install gnuradio`.")
        raise SdrsicError(
            f"this Python cannot see GNU Radio. Install sdrsic in a venv from `{python} {_VENV}`."
        )
    for each in dict.fromkeys([sys.executable, python or sys.executable]):
        probe = [each, "-c", _PROBE.format(imports=_imports())]
        run = subprocess.run(probe, capture_output=True, text=True, cwd=sys.prefix)
        if run.returncode:
            raise SdrsicError(_diagnosis(each, run.stderr))
    version, folder = run.stdout.splitlines()[-2:]
    return Companion(version, Path(folder).expanduser() / _FILE)


def describe_install() -> list[tuple[str, str]]:
    """For `sdrsic doctor`."""
    try:
        companion = find()
    except SdrsicError as error:
        return [("block", f"unusable: {error}")]
    absent = "lacks this sdrsic's block; run `sdrsic gnuradio`"
    known = f"has the block, from {companion.block_file}" if companion.has_block else absent
    return [("block", f"loads in GNU Radio {companion.version}"), ("Companion", known)]


def _companions_python() -> str | None:
    """From the first line of its compiler, where that is a script."""
    grcc = shutil.which("grcc")
    if grcc is None:
        return None
    with Path(grcc).open(errors="replace") as script:
        line = script.readline(4096)
    words = line[2:].split() if line.startswith("#!") else []
    named = (shutil.which(word) for word in words if Path(word).name.startswith("python"))
    return next(named, None) or sys.executable


def _diagnosis(python: str, log: str) -> str:
    last = log.strip().rpartition("\n")[2] or "it crashed"
    if "NumPy 1.x" in log:
        return 'this GNU Radio was built for NumPy 1. Run `pip install "numpy<2"` in this venv.'
    return (
        f"{python} cannot load the block ({last}). Reinstall sdrsic in a venv made by "
        f"GNU Radio's Python with `{_VENV}`."
    )


def _imports() -> str:
    if sys.prefix == sys.base_prefix:
        return "import sdrsic.gnuradio"
    packages = sysconfig.get_path("purelib")
    # One line, since Companion sorts them. The venv goes first, as it would if it were active.
    return (
        f"import site, sys; sys.path.insert(0, {packages!r}); site.addsitedir({packages!r}); "
        "import sdrsic.gnuradio"
    )


def _description() -> str:
    template = (files(__package__) / "canceller.block.yml").read_text()
    return Template(template).substitute(imports=json.dumps(_imports(), ensure_ascii=False))
