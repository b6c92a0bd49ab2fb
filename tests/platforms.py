"""Checks for other processors: `python -m tests.platforms compile`, or `compare A.json B.json`."""

import hashlib
import json
import sys
from pathlib import Path

import llvmlite.binding as llvm

KEPT = Path(__file__).parents[1] / "sdrsic" / "__pycache__" / "kernels-ir"
TRIPLE, PROCESSOR = "aarch64-unknown-linux-gnu", "cortex-a72"
AGREEMENT_DB = 0.05  # Sums are rounded in another order, and a fit may then keep another tap.


def keep_kernels():
    """From now on, store the LLVM IR of each kernel that this process compiles."""
    add_module = llvm.ExecutionEngine.add_module

    def keep(engine, module):
        wrappers = [f.name for f in module.functions if f.name.startswith("cfunc._ZN6sdrsic")]
        if wrappers:
            KEPT.mkdir(parents=True, exist_ok=True)
            name = hashlib.sha256(wrappers[0].partition("B2v")[0].encode()).hexdigest()[:16]
            (KEPT / f"{name}.bc").write_bytes(module.as_bitcode())
        add_module(engine, module)

    llvm.ExecutionEngine.add_module = keep


def compile_kernels():
    """LLVM ends the process if it meets an instruction that the processor has no code for."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(TRIPLE).create_target_machine(PROCESSOR, opt=1)
    paths = sorted(KEPT.glob("*.bc"))
    assert paths, "no kernels were kept; delete every __pycache__ in sdrsic, and run tools/test"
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
