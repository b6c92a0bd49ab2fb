"""Surveys what a program can rely on: names, arguments, commands, flags and JSON keys.

To record a release, run this file with that release first on PYTHONPATH, and keep what it prints
as tests/fixtures/released-VERSION.txt. A record is never made again.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import typer

from sdrsic.cli.main import app, main
from sdrsic.core.settings import Settings

CAPTURES = Path(__file__).parent.parent / "captures"
MODULES = ("", ".recording", ".radio", ".model", ".model.theory", ".wlan", ".link")
PROTOCOLS = {"__call__", "__getitem__", "__iter__", "__len__"}

# In order, in an empty folder. What each prints is JSON, unless a file is named for it.
RUNS = {
    "capture": "capture --radio twin --samples 20000 --wanted-power -60 -o a.npz --json",
    "info": "info a.npz --json",
    "cancel": "cancel {captures}/far-end.npz --algorithm anlms --decode -o out.npz --json",
    "compare": "compare {captures}/paper.npz --json",
    "decode": "decode out.npz --json",
    "export": "export out.npz -o export.json",
    "live": "live --radio twin --algorithm alms --samples 100000 --json",
    "budget": "budget --preset type2 --tx-power 25 --json",
    "fit-twin": "fit-twin a.npz -o twin.toml --json",
    "reproduce": "reproduce -o figures --only components --trials 2 --jobs 1 --json",
}


def names():
    """Each public name and member, and every way in which its arguments can be given."""
    for suffix in MODULES:
        module = importlib.import_module(f"sdrsic{suffix}")
        for name in module.__all__:
            yield from _describe(f"{module.__name__}.{name}", getattr(module, name))


def _describe(name, thing):
    yield f"name {name}"
    if inspect.ismodule(thing):
        for key, value in vars(thing).items():
            if key[0] != "_" and getattr(value, "__module__", None) == thing.__name__:
                yield from _describe(f"{name}.{key}", value)
    elif inspect.isclass(thing):
        yield from (f"base {name} {base.__name__}" for base in _public_bases(thing))
        if not issubclass(thing, Exception) and not getattr(thing, "_is_protocol", False):
            yield from _arguments(name, thing)
        for key in _members(thing):
            member = getattr(thing, key, None)
            yield from _describe(f"{name}.{key}", member if inspect.isroutine(member) else None)
    elif callable(thing):
        yield from _arguments(name, thing)


def _public_bases(kind):
    return [base for base in kind.__mro__[1:] if base.__name__.endswith("Error")]


def _members(kind):
    keys = set()
    for ours in (base for base in kind.__mro__ if base.__module__.startswith("sdrsic")):
        keys |= {*vars(ours), *inspect.get_annotations(ours)}
        for method in filter(inspect.isfunction, vars(ours).values()):
            with contextlib.suppress(OSError):  # A dataclass's methods have no source.
                for targets in re.findall(
                    r"^ *(self\.[^=(]*?) = ", inspect.getsource(method), re.M
                ):
                    keys.update(re.findall(r"self\.(\w+)", targets))
    return sorted(key for key in keys if key[0] != "_" or key in PROTOCOLS)


def _arguments(name, function):
    """One line a callable: `a? | b c?` takes a by position, and b and c only by name."""
    positional, keywords = [], []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.VAR_KEYWORD:
            keywords.append("**")
        elif each.kind is not each.VAR_POSITIONAL and each.name != "self":
            word = each.name + "?" * (each.default is not each.empty)
            (keywords if each.kind is each.KEYWORD_ONLY else positional).append(word)
    if not any(w[0] == "_" and w[-1] != "?" for w in keywords):  # Or only we can call it.
        yield " ".join(["call", name, *positional, "|", *keywords])


def flags():
    """Each command's flags and arguments; `=` marks those that take a value."""
    group = typer.main.get_command(app)
    commands = {name: group.get_command(None, name) for name in group.list_commands(None)}
    for name, command in {"sdrsic": group, **commands}.items():
        yield f"command {name}"
        for each in command.params:
            if each.required:
                yield f"required {name} {each.opts[0] if each.opts[0][0] == '-' else 'ARGUMENT'}"
            if each.param_type_name == "argument":
                yield f"flag {name} ARGUMENT"
                yield from [f"flag {name} ARGUMENT..."] * (each.nargs < 0)
                continue
            for flag in (*each.opts, *each.secondary_opts):
                yield f"flag {name} {flag}{'=' * (not each.is_flag)}"


def json_keys(name):
    """Run one of RUNS in the current folder; gives each key's path and kind."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        main([word.format(captures=CAPTURES) for word in RUNS[name].split()])
    file = Path(f"{name}.json")
    documents = [file.read_text()] if file.exists() else printed.getvalue().splitlines()
    assert documents, f"{RUNS[name]} failed"
    return {f"json {name} {key}" for text in documents for key in _keys(json.loads(text), "")}


def _keys(value, path):
    kinds = {bool: "boolean", int: "number", float: "number", str: "text", list: "list"}
    yield f"{path or '.'} {'any' if value is None else kinds.get(type(value), 'object')}"
    if isinstance(value, dict) and path not in (".terms", ".taps"):  # Those are keyed by the fit.
        for key, item in value.items():
            yield from _keys(item, f"{path}.{key.replace(' ', '_')}")
    elif isinstance(value, list):
        for item in value:
            yield from _keys(item, f"{path}[]")


def settings():
    """The keywords that `Canceller` and `cancel` hand on, which no signature shows."""
    for field in dataclasses.fields(Settings):
        yield f"setting {field.name} {json.dumps(field.default)}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        keys = [key for name in RUNS for key in sorted(json_keys(name))]
    print(*dict.fromkeys([*names(), *settings(), *flags(), *keys]), sep="\n")
