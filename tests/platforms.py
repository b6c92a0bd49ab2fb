"""Checks for other processors: `python -m tests.platforms compile`, or `compare A.json B.json`."""

import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import llvmlite.binding as llvm

KEPT = Path(__file__).parents[1] / "sdrsic" / "__pycache__" / "kernels-ir"
TRIPLE, PROCESSOR = "aarch64-unknown-linux-gnu", "cortex-a72"
ENTRY_POINTS = "cfunc._ZN6sdrsic", "sdrsic_entry"  # numba's wrappers, and the block kernel.
AGREEMENT_DB = 0.05  # Sums are rounded in another order, and a fit may then keep another tap.


def keep_kernels():
    """From now on, store the LLVM IR of each kernel that this process compiles."""

    def keeping(method):
        def keep(self, module):
            names = [f.name for f in module.functions if f.name.startswith(ENTRY_POINTS)]
            if names:
                KEPT.mkdir(parents=True, exist_ok=True)
                name = hashlib.sha256(re.sub(r"B\dv\d+", "", names[0]).encode()).hexdigest()[:16]
                (KEPT / f"{name}.bc").write_bytes(module.as_bitcode())
            return method(self, module)

        return keep

    llvm.ExecutionEngine.add_module = keeping(llvm.ExecutionEngine.add_module)
    llvm.TargetMachine.emit_object = keeping(llvm.TargetMachine.emit_object)


def compile_kernels():
    """LLVM ends the process if it meets an instruction that the processor has no code for."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(TRIPLE).create_target_machine(PROCESSOR, opt=1)
    if not KEPT.is_dir():  # The warm-up found every kernel in the cache.
        with tempfile.TemporaryDirectory() as empty:
            for group in ("canceller", "twin_and_wlan"):
                line = [sys.executable, "-m", "tests.warm_up", group]
                subprocess.run(line, env=os.environ | {"NUMBA_CACHE_DIR": empty}, check=True)
    paths = sorted(KEPT.glob("*.bc"))
    assert paths
    for path in paths:
        module = llvm.parse_bitcode(path.read_bytes())
        for function in module.functions:  # numba's own runtime is already lowered for the host.
            if function.name.startswith("NRT_") and not function.is_declaration:
                function.linkage = "available_externally"
        module.triple, module.data_layout = TRIPLE, str(machine.target_data)
        assert machine.emit_object(module)
    return f"{len(paths)} kernels compile for {PROCESSOR}"


def compare(*paths):
    """Two results of `cancel --decode --json` must agree in depth, delay and every frame."""
    results = [json.loads(Path(path).read_text()) for path in paths]
    depths_db = [result["cancellation_db"] for result in results]
    frames = [[frame["psdu_hex"] for frame in each["link"]["after"]["frames"]] for each in results]
    assert abs(depths_db[0] - depths_db[1]) < AGREEMENT_DB, depths_db
    assert results[0]["delay_samples"] == results[1]["delay_samples"]
    assert frames[0] == frames[1] != []
    return f"cancelled {depths_db[0]} and {depths_db[1]} dB, with the same {len(frames[0])} frames"


if __name__ == "__main__":
    print({"compile": compile_kernels, "compare": compare}[sys.argv[1]](*sys.argv[2:]))
