"""Which layer may import which, and that the manual's links lead somewhere."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FOUNDATIONS = {"system", "errors", "units", "version"}
MAY_IMPORT = {
    "core": set(),
    "wlan": set(),
    "recording": set(),
    "model": {"core", "recording", "wlan"},
    "radio": {"core", "model", "recording", "wlan"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    names = {name for path in (ROOT / "sdrsic" / layer).rglob("*.py") for name in imported(path)}
    ours = {name.split(".")[1] for name in names if name.startswith("sdrsic.")}
    assert ours - FOUNDATIONS - {layer} <= MAY_IMPORT[layer]


def test_only_the_radio_layer_touches_drivers():
    for path in (ROOT / "sdrsic").rglob("*.py"):
        if "radio" not in path.relative_to(ROOT).parts:
            assert not {name.split(".")[0] for name in imported(path)} & {"adi", "iio", "SoapySDR"}


def test_every_link_in_the_docs_resolves():
    for page in (ROOT / "README.md", ROOT / "captures/README.md", *(ROOT / "docs").glob("*.md")):
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name} links to {file}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}
                assert anchor in slugs, f"{page.name} links to {file}#{anchor}"
