"""Loading the block kernel without importing numba.

Importing numba and waking its cache costs half a CPU second, as much as cancelling 100 million
samples. So numba compiles the kernel once, to a C function, and its machine code is kept on disk;
later runs hand that straight to LLVM's loader.
"""

import contextlib
import ctypes
import hashlib
import os
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from sdrsic.core.kernels.layout import HOST, WIDTH
from sdrsic.errors import SdrsicError
from sdrsic.system import jit
from sdrsic.system.atomic import atomic_write

_NAME = "sdrsic_block"
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 3)
_DIGEST_BYTES = 32


@cache
def block_kernel() -> Any:
    """`sdrsic.core.kernels.block.entry`, as a C function that releases the GIL."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(*HOST, opt=3, jit=True)
    key = hashlib.sha256(repr((HOST, machine.triple, llvmlite.__version__, fingerprint())).encode())
    paths = [folder / f"block-{key.hexdigest()[:24]}.bin" for folder in _cache_folders()]

    code = next(filter(None, map(_read, paths)), None)
    if code is None:
        owner, code = _compile(machine)
        if code is None:
            return _callable(owner.address, owner)
        any(_write(path, code) for path in paths)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return _callable(engine.get_function_address(_NAME), engine)


@cache
def fingerprint(folder: Path = Path(__file__).parent) -> str:
    """Names this version of the code in `folder`, and with it the layout of its memory."""
    key = hashlib.sha256(bytes([WIDTH]))
    for source in (*sorted(folder.rglob("*.py")), Path(jit.__file__).with_name("lanes.py")):
        key.update(source.read_bytes())
    return key.hexdigest()[:24]


def _callable(address: int, owner: Any) -> Any:
    function: Any = _PROTOTYPE(address)
    function.owner = owner  # The machine code lives only as long as its owner.
    return function


def _compile(machine: Any) -> tuple[Any, bytes | None]:
    """The compiled function, and its machine code if that stands alone."""
    jit.announce()
    import numba

    from sdrsic.core.kernels import block

    compiled = numba.cfunc(block.SIGNATURE, error_model="numpy")(block.entry)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == compiled.native_name:
            value.name = _NAME
        elif not value.is_declaration:
            value.linkage = "internal"
    # With one way in, the optimiser sees that nothing raises, and drops the calls into Python.
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(3))
    builder.getModulePassManager().run(module, builder)
    needed = [
        value for value in (*module.functions, *module.global_variables) if value.is_declaration
    ]
    if any(not value.name.startswith("llvm.") for value in needed):
        return compiled, None
    return compiled, machine.emit_object(module)


def _cache_folders() -> list[Path]:
    """As numba does: beside the source, or in the user's cache where the install is read-only."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "sdrsic"]
    folders = [Path(__file__).parent / "__pycache__"]
    with contextlib.suppress(RuntimeError):  # There may be no home folder.
        folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sdrsic")
    return folders


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == digest else None


def _write(path: Path, code: bytes) -> bool:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path, overwrite=True) as file:
            file.write(hashlib.sha256(code).digest() + code)
    except (OSError, SdrsicError):
        return False
    return True
