"""The compiled likelihood's x86-64 assembly, and how often each instruction of it runs.

The piecewise waveform branches, so reading the assembly does not say what a call executes. A copy
of it is therefore assembled with a counter in each basic block, and called in the original's place.
"""

import ctypes
import dataclasses
import re
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from bilby_roq_pv2.compiler.calls import entry_point
from bilby_roq_pv2.evaluation.evaluate import compiled_function
from bilby_roq_pv2.waveform.phenom_pv2.entries import fill_single

_ARITHMETIC = re.compile(
    r"v?(?:(?:add|sub|mul|div|sqrt|min|max|fn?m(?:add|sub)\d+|round|rndscale|cmp\w*|u?comi)"
    r"|cvt(?:ps2(?=pd)|pd2(?=ps)|ss2(?=sd)|sd2(?=ss)))(?P<kind>[ps])[sd][xyz]?\s"
)
_BLOCK = re.compile(r"\.LBB\d+_\d+:|# %bb\.\d+:")
# It steps over the red zone, and leaves the flags alone.
_COUNT = (
    "leaq -128(%rsp), %rsp; pushq %rax; movabsq {0}, %rax; leaq 1(%rax), %rax; "
    "movabsq %rax, {0}; popq %rax; leaq 128(%rsp), %rsp"
)


@dataclasses.dataclass
class Block:
    """A basic block's floating-point arithmetic."""

    in_loop: bool = False
    packed: list[str] = dataclasses.field(default_factory=list)
    scalar: list[str] = dataclasses.field(default_factory=list)


class Program:
    """Assembly, loaded into this process."""

    def __init__(self, assembly: str) -> None:
        llvm.initialize_native_asmparser()
        escaped = (line.replace("\\", r"\5C").replace('"', r"\22") for line in assembly.split("\n"))
        module = llvm.parse_assembly("\n".join(f'module asm "{line}"' for line in escaped))
        machine = llvm.Target.from_default_triple().create_target_machine(jit=True)
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        """Of a function; it holds while this object lives."""
        return int(self._engine.get_function_address(name))


def _likelihood_assembly(function: Any) -> str:
    """numba keeps no assembly in its cache, so its own back end is run on the optimised code."""
    library = function._library
    machine = library.codegen._tm
    machine.set_asm_verbosity(True)  # marks the blocks and loops
    return machine.emit_assembly(library._get_module_for_linking().clone())


class CountingLikelihood:
    """Copies of the likelihood and of the waveform's ``fill``, which count the runs of `blocks`."""

    def __init__(self) -> None:
        functions = (compiled_function(), entry_point(fill_single))
        originals = [_likelihood_assembly(function).split("\n") for function in functions]
        self.blocks: list[Block] = []
        self.counts = np.zeros(sum(map(len, originals)), np.int64)
        self._programs = [self._counting(original) for original in originals]
        self.counts = self.counts[: len(self.blocks)]
        pairs = zip(self._programs, functions, strict=True)
        self.address, self.fill = (program.address(one.native_name) for program, one in pairs)

    def _counting(self, original: list[str]) -> Program:
        lines = []
        for line in original:
            lines.append(line)
            if _BLOCK.match(line):
                lines.append(_COUNT.format(self.counts[len(self.blocks) :].ctypes.data))
                self.blocks.append(Block())
            elif arithmetic := _ARITHMETIC.match(line.strip()):
                block = self.blocks[-1]
                kind = block.packed if arithmetic["kind"] == "p" else block.scalar
                kind.append(line.partition("#")[0].strip())
            if "Loop Header" in line or "in Loop" in line:
                self.blocks[-1].in_loop = True
        return Program("\n".join(lines))


def _on_registers(instruction: str, target: int) -> str:
    """The same operation, reading only registers that nothing writes."""
    name, rest = re.sub(r"\{.*?\}", "", instruction).split(None, 1)
    *sources, result = [part.strip() for part in re.sub(r"\(.*?\)", "()", rest).split(",")]
    width = re.findall(r"%[xyz]mm", rest)[-1]
    memory = "(%rdi)" if "cvt" in name else f"{width}15"  # a conversion changes the width
    sources = [memory if "(" in x else re.sub(r"mm\d+", "mm15", x) for x in sources]
    return f"{name} " + ", ".join([*sources, re.sub(r"mm\d+", f"mm{target}", result)])


class BareLoop:
    """A loop of these instructions alone: no moves, no branches, and none waits for another."""

    def __init__(self, instructions: list[str]) -> None:
        body = [_on_registers(line, index % 15) for index, line in enumerate(instructions)]
        clear = [f"xorps %xmm{index}, %xmm{index}" for index in range(16)]
        lines = [".text", ".globl bare", "bare:", *clear, "1:", *body, "decq %rsi", "jnz 1b", "ret"]
        self._program = Program("\n".join(lines))
        prototype = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
        self._function = prototype(self._program.address("bare"))
        self._zeros = np.zeros(16)

    def run(self, turns: int) -> None:
        self._function(self._zeros.ctypes.data, turns)
