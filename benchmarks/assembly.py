"""Are the hot loops vector instructions, and how near are they to this CPU's limit?

The likelihood at 4 s runs on prior draws: whole, and with each rule's nodes taken away. The
differences give the instructions that a node executes, and its time. The floor is the time of as
many packed arithmetic instructions, in the same mix, with nothing else. For x86-64 Linux. The exit
code is 1 if over a tenth of a hot loop's arithmetic is scalar.
"""

import contextlib
import ctypes
import platform
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import bilby
import numpy as np

from benchmarks import peers, record
from benchmarks.cases import CASES, make_data, make_priors, prior_draws
from benchmarks.machine_code import BareLoop, Block, CountingLikelihood
from bilby_roq_pv2.evaluation.evaluate import evaluate_rows
from bilby_roq_pv2.evaluation.records import CONTEXT, PATCH

IS_SUPPORTED = (sys.platform, platform.machine()) == ("linux", "x86_64")
RULES = ("linear", "quadratic")
#: For each rule: the loops that evaluate the waveform, and those that sum it for each detector.
_LOOPS = {
    "linear": ("waveform, linear nodes", "linear sums"),
    "quadratic": ("waveform, quadratic nodes", "quadratic sums"),
}
_DRAWS = 2000
_REPEATS = 15
_BARE_INSTRUCTIONS = 600  # few enough for the CPU's cache of decoded instructions
_BARE_TURNS = 50_000
_LARGEST_SCALAR_SHARE = 0.1  # each sum ends with a few scalar additions


def _records(address: int, count: int, dtype: np.dtype) -> np.ndarray:
    return np.frombuffer((ctypes.c_char * (count * dtype.itemsize)).from_address(address), dtype)


class Kernel:
    """The compiled call, with no Python, on prior draws that the basis serves."""

    def __init__(self) -> None:
        case = CASES[4]
        problem = peers.Problem(case, *make_data(case), make_priors(case))
        ours = peers.ours(problem)
        draws = prior_draws(problem.priors, _DRAWS, seed=1)
        patch = ours.likelihood._evaluator.examine(draws).outcomes["patch"]
        sizes = np.array(ours.notes["nodes"])[patch[patch >= 0]].mean(axis=0)
        self.nodes = dict(zip(RULES, sizes.tolist(), strict=True))
        self.compiled = ours.likelihood.compiled(list(draws))
        self.rows = np.column_stack([draws[name] for name in self.compiled.names])[patch >= 0]

    def run(self, counting: CountingLikelihood | None = None) -> np.ndarray:
        values, compiled = np.empty(len(self.rows)), self.compiled
        signal = _records(compiled.context, 1, CONTEXT)["signal"]
        fill = signal["fill"][0]
        function, signal["fill"] = (
            (counting.address, counting.fill) if counting else (compiled.function, fill)
        )
        evaluate_rows(function, compiled.context, self.rows, values)
        signal["fill"] = fill
        return values

    @contextlib.contextmanager
    def without(self, *parts: str) -> Iterator[None]:
        """Calls then skip a rule's nodes, or the "other detectors" than the first."""
        context = _records(self.compiled.context, 1, CONTEXT)
        patches = _records(int(context["patches"][0]), int(context["patch_count"][0]), PATCH)
        saved = patches.copy(), context["detector_count"].copy()
        for part in parts:
            if part in RULES:
                patches[part]["blocks"] = 0
            else:
                context["detector_count"] = 1
        try:
            yield
        finally:
            patches[:], context["detector_count"] = saved


def _seconds(function: Callable[..., Any], *arguments: Any) -> float:
    before = time.process_time()
    function(*arguments)
    return time.process_time() - before


def _floor(blocks: list[Block], runs: np.ndarray) -> tuple[BareLoop, float]:
    """A bare loop with the executed mix of packed instructions, and how many of those there are."""
    instructions = [line for block in blocks for line in block.packed]
    weights = np.repeat(runs, [len(block.packed) for block in blocks])
    order = np.argsort(instructions)  # even steps through a sorted list keep each kind's share
    steps = (np.arange(_BARE_INSTRUCTIONS) + 0.5) / _BARE_INSTRUCTIONS * weights.sum()
    chosen = order[np.searchsorted(np.cumsum(weights[order]), steps)]
    loop = BareLoop([instructions[index] for index in np.random.default_rng(0).permutation(chosen)])
    return loop, float(weights.sum())


def _loops(
    blocks: list[Block], runs: dict[str, np.ndarray], is_per_detector: np.ndarray
) -> dict[str, dict[str, float]]:
    """Arithmetic in the loops that the nodes cause: as written, and as executed in a call.

    The compiler merges many into one function, so loops are told apart by what makes them run.
    """
    in_loop = np.array([block.in_loop for block in blocks])
    packed, scalar = np.transpose([(len(block.packed), len(block.scalar)) for block in blocks])
    loops = {}
    for rule, names in _LOOPS.items():
        for name, wanted in zip(names, (~is_per_detector, is_per_detector), strict=True):
            counts = runs[rule] * (in_loop & wanted)
            loops[name] = {
                "packed": int(packed @ (counts > 0)),
                "scalar": int(scalar @ (counts > 0)),
                "packed_run": float(packed @ counts),
                "scalar_run": float(scalar @ counts),
            }
    return loops


def measure() -> dict[str, Any]:
    """The hot loops' instructions, and each rule's nanoseconds a node beside its floor."""
    kernel, counting = Kernel(), CountingLikelihood()

    def block_runs(*left_out: str) -> np.ndarray:
        counting.counts[:] = 0
        with kernel.without(*left_out):
            if not np.array_equal(kernel.run(counting), kernel.run()):
                raise RuntimeError("The counting copy does not give the likelihood's values.")
        return counting.counts / len(kernel.rows)

    whole = block_runs()
    runs = {rule: np.maximum(whole - block_runs(rule), 0) for rule in RULES}
    floors = {rule: _floor(counting.blocks, runs[rule]) for rule in RULES}
    times: dict[Any, list[float]] = {}
    for _ in range(_REPEATS):
        for left_out in ((), *((rule,) for rule in RULES), RULES):
            with kernel.without(*left_out):
                times.setdefault(left_out, []).append(_seconds(kernel.run) / len(kernel.rows))
        for rule, (loop, count) in floors.items():
            seconds = _seconds(loop.run, _BARE_TURNS) / (_BARE_TURNS * _BARE_INSTRUCTIONS)
            times.setdefault(rule, []).append(seconds * count)
    nanoseconds = {key: 1e9 * float(np.median(values)) for key, values in times.items()}
    return {
        "loops": _loops(counting.blocks, runs, block_runs("other detectors") < 0.5 * whole),
        "call_ns": nanoseconds[()],
        "without_nodes_ns": nanoseconds[RULES],
        "rules": {
            rule: {
                "nodes": nodes,
                "packed_a_node": floors[rule][1] / nodes,
                "ns_a_node": (nanoseconds[()] - nanoseconds[(rule,)]) / nodes,
                "floor_ns_a_node": nanoseconds[rule] / nodes,
            }
            for rule, nodes in kernel.nodes.items()
        },
    }


def is_vectorised(found: dict[str, Any]) -> bool:
    """Whether each hot loop was found, and its executed arithmetic is nearly all packed."""
    return all(
        loop["scalar_run"] < _LARGEST_SCALAR_SHARE * (loop["packed_run"] + loop["scalar_run"])
        for loop in found["loops"].values()
    )


def report(found: dict[str, Any]) -> dict[str, str]:
    """The two tables."""
    keys = ("packed", "scalar", "packed_run", "scalar_run")
    loops = record.table(
        ["loop", "packed instructions", "scalar", "packed, executed a call", "scalar, executed"],
        [[name, *(f"{loop[key]:,.0f}" for key in keys)] for name, loop in found["loops"].items()],
    )
    floor = record.table(
        ["rule", "nodes", "packed instructions a node", "ns a node", "floor, ns", "ours / floor"],
        [
            [
                name,
                f"{rule['nodes']:.0f}",
                f"{rule['packed_a_node']:.1f}",
                f"{rule['ns_a_node']:.2f}",
                f"{rule['floor_ns_a_node']:.2f}",
                f"{rule['ns_a_node'] / rule['floor_ns_a_node']:.1f}",
            ]
            for name, rule in found["rules"].items()
        ],
    )
    rest = (
        f"The compiled call takes {found['call_ns'] / 1e3:.2f} µs, and "
        f"{found['without_nodes_ns'] / 1e3:.2f} µs with no nodes at all."
    )
    return {"assembly": loops, "floor": f"{floor}\n\n{rest}"}


def main() -> int:
    options = record.make_parser(__doc__).parse_args()
    if not IS_SUPPORTED:
        raise SystemExit("This reads x86-64 assembly, on Linux.")
    options.outdir.mkdir(parents=True, exist_ok=True)
    bilby.core.utils.logger.setLevel("WARNING")
    found = measure()
    record.publish(report(found), options.outdir / "assembly.md", options.docs)
    return 0 if is_vectorised(found) else 1


if __name__ == "__main__":
    sys.exit(main())
