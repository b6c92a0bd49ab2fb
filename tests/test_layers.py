"""The layout of the package, and that the manual's links lead somewhere."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# Each imports only from lower lines: not from above, and not from beside it.
LAYERS = [
    {"__init__", "__main__", "link", "gnuradio"},
    {"cli"},
    {"reproduce"},
    {"run"},
    {"report", "radio"},
    {"assess", "model"},
    {"export"},
    {"core", "recording", "wlan"},
    {"dsp"},
    {"system"},
    {"errors", "text", "units", "version"},
]
DEPTH = {part: depth for depth, line in enumerate(LAYERS) for part in line}
DRIVERS = {"adi", "iio", "SoapySDR"}

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "sdrsic").rglob("*.py"))
}


def part_of(module):
    return [*module.split("."), "__init__"][1]


def imported(source, package):
    """Every module that `source` may import: late, only for types, or by a computed name."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import(names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module, names, level):
                base = package.rsplit(".", level - 1)[:1] if level else []
                module = ".".join(filter(None, [*base, module]))
                for alias in names:
                    inner = f"{module}.{alias.name}"
                    yield inner if inner in MODULES else module
            case ast.Call(function, [name, *_]) if ast.unparse(function).endswith("import_module"):
                match name:
                    case ast.Constant(module):
                        yield module
                    case ast.JoinedStr([ast.Constant(start), *_]):
                        yield from (module for module in MODULES if module.startswith(start))


@pytest.fixture(scope="module")
def imports():
    return {
        module: set(imported(path.read_text(), ".".join(path.relative_to(ROOT).parts[:-1])))
        - {module}
        for module, path in MODULES.items()
    }


@pytest.mark.parametrize(
    "source",
    [
        "def late():\n import sdrsic.run.batch",
        "if TYPE_CHECKING:\n from sdrsic.run.batch import FileOutputs",
        "from sdrsic.run import batch",
        "from ..run import batch",
        "importlib.import_module('sdrsic.run.batch')",
        "import_module(f'sdrsic.run.{name}')",
    ],
)
def test_no_way_of_importing_escapes_these_tests(source):
    assert "sdrsic.run.batch" in set(imported(source, "sdrsic.core"))


def test_every_part_has_its_line():
    assert {part_of(module) for module in MODULES} <= set(DEPTH)


def test_a_part_imports_only_from_lower_lines(imports):
    breaches = [
        f"{module} imports {name}"
        for module, names in imports.items()
        for name in sorted(names & MODULES.keys())
        if module != "sdrsic"  # It may name any public thing, the other faces too.
        and part_of(name) != part_of(module)
        and DEPTH[part_of(name)] <= DEPTH[part_of(module)]
    ]
    assert not breaches


def test_nothing_imports_in_a_circle(imports):
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])), pytrace=False)


def test_the_root_holds_at_most_eight_modules():
    assert len(list((ROOT / "sdrsic").glob("*.py"))) <= 8


def test_the_core_holds_at_most_nine_loose_modules():
    assert len(list((ROOT / "sdrsic" / "core").glob("*.py"))) <= 9


def test_only_the_radio_layer_touches_drivers(imports):
    for module, names in imports.items():
        if part_of(module) != "radio":
            assert not {name.split(".")[0] for name in names} & DRIVERS, module


def test_every_link_in_the_docs_resolves():
    for page in (ROOT / "README.md", ROOT / "captures/README.md", *(ROOT / "docs").glob("*.md")):
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name} links to {file}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}
                assert anchor in slugs, f"{page.name} links to {file}#{anchor}"
