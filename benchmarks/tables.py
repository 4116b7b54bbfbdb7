"""Saved results as Markdown."""

from collections.abc import Callable
from typing import Any

from benchmarks import assembly
from benchmarks.cases import CASES
from benchmarks.peers import PEERS
from benchmarks.record import table

Result = dict[str, Any]
Cases = dict[int, dict[str, Result]]  # by duration, then by likelihood

TITLES = {name: peer.title for name, peer in PEERS.items()} | {"ours_batch": "bilby_roq_pv2, batch"}
_ORDER = [name for name in PEERS if "jim" not in name]
_BATCH_ORDER = ["ours_batch", *(name for name in PEERS if "jim" in name)]
_NOT_MEASURED = "–"


def cases_of(saved: dict[str, Any]) -> Cases:
    return {seconds: saved[f"{seconds}s"]["results"] for seconds in CASES if f"{seconds}s" in saved}


def figure(value: float, digits: int = 3) -> str:
    """Rounded to significant digits, with no exponent."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if rounded >= 1000 else f"{rounded:.10f}".rstrip("0").rstrip(".")


def _grid(cases: Cases, names: list[str], cell: Callable[[Result, dict[str, Result]], str]) -> str:
    """A row for each likelihood, and a column for each duration."""
    lines = [
        [TITLES[name], *(cell(c[name], c) if name in c else _NOT_MEASURED for c in cases.values())]
        for name in names
        if any(name in case for case in cases.values())
    ]
    return table(["", *(f"{seconds} s" for seconds in cases)], lines)


def _time_beside(ours: str) -> Callable[[Result, dict[str, Result]], str]:
    def cell(result: Result, case: dict[str, Result]) -> str:
        text = figure(1e6 * result["seconds_a_call"])
        if result is case[ours]:
            return f"**{text}**"
        ratio = result["seconds_a_call"] / case[ours]["seconds_a_call"]
        return f"{text} ({figure(ratio)}×){'†' * result.get('stand_in', False)}"

    return cell


def _set_up(result: Result, _: Any) -> str:
    return _NOT_MEASURED if result.get("stand_in") else figure(result["set_up_seconds"], 2)


def _memory(result: Result, _: Any) -> str:
    return f"{result['peak_bytes'] / 1e6:,.0f}{'†' * result.get('stand_in', False)}"


def _errors(result: Result, _: Any) -> str:
    if "peak_error" not in result:
        return _NOT_MEASURED
    text = f"{figure(result['peak_error'], 2)} / {figure(result['prior_error'], 2)}"
    return text if result["share_of_tolerance"] <= 1 else f"{text} ✗"


def _against_the_paper(cases: Cases) -> str:
    lines = []
    for seconds, results in cases.items():
        case, ours = CASES[seconds], results["ours"]
        speed_up = results["full"]["seconds_a_call"] / ours["seconds_a_call"]
        sizes = sorted(ours["nodes"], key=sum)
        lines.append(
            [
                f"{case.letter}, {seconds} s, to {case.maximum_frequency} Hz",
                f"{case.linear_nodes}/{case.quadratic_nodes}",
                " to ".join(dict.fromkeys("{}/{}".format(*sizes[end]) for end in (0, -1))),
                f"{1 - ours['routes']['roq'] / sum(ours['routes'].values()):.2%}",
                str(case.speed_up),
                figure(speed_up),
                figure(speed_up / case.speed_up, 2),
            ]
        )
    header = ["case", "the paper's nodes", "ours", "fallback calls"]
    return table([*header, "the paper's speed-up", "ours, measured", "ours / the paper's"], lines)


def _construction(cases: Cases) -> str:
    """The shortest case against bilby's ROQ, and the longest in calls of the full likelihood."""
    (short, first), (long, last) = min(cases.items()), max(cases.items())
    ours = last["ours"]
    text = (
        f"At {long} s, our set-up costs as much as "
        f"{ours['set_up_seconds'] / last['full']['seconds_a_call']:.0f} calls of bilby's full "
        f"likelihood, and the process peaks at {ours['peak_bytes'] / 1e9:.2f} GB."
    )
    if "roq" in first and not first["roq"].get("stand_in"):
        share = first["ours"]["set_up_seconds"] / first["roq"]["set_up_seconds"]
        text = f"At {short} s, our set-up takes {share:.2f} of the time of bilby's ROQ's.\n{text}"
    return text


def _options(results: dict[str, Result]) -> str:
    time = _time_beside("ours")
    lines = [
        [TITLES[name], time(results[name], results), _set_up(results[name], results)]
        for name in _ORDER
        if name in results
    ]
    return table(["", "µs a call", "set-up, s"], lines)


def _conversion(found: Result) -> str:
    ours, theirs = found["ours"], found["bilby"]
    return (
        f"For the same {found['columns']} columns, ours takes "
        f"{figure(1e6 * ours['seconds_a_sample'])} µs a sample (on {ours['samples']:,}) and "
        f"bilby's {figure(1e6 * theirs['seconds_a_sample'])} µs (on {theirs['samples']:,}): "
        f"{figure(theirs['seconds_a_sample'] / ours['seconds_a_sample'], 2)} times as long."
    )


def _machine(machines: list[Result]) -> str:
    last, load = machines[-1], max(machine["load_average"] for machine in machines)
    versions = ", ".join(f"{name} {version}" for name, version in last["versions"].items())
    hardware = f"{last['cores']} cores, {last['cpu']}"
    return f"Hardware: {hardware}, at a load average of up to {load:.1f}. Software: {versions}."


def blocks(saved: dict[str, Any]) -> dict[str, str]:
    """Each table that the results allow, by name."""
    found = {"machine": _machine([one["machine"] for one in saved.values()])} if saved else {}
    if cases := cases_of(saved):
        approximate = [name for name in PEERS if "full" not in name]
        found |= {
            "time a call": _grid(cases, _ORDER, _time_beside("ours")),
            "batches": _grid(cases, _BATCH_ORDER, _time_beside("ours_batch")),
            "errors": _grid(cases, approximate, _errors),
            "set-up": f"{_grid(cases, list(PEERS), _set_up)}\n\n{_construction(cases)}",
            "memory": _grid(cases, list(PEERS), _memory),
            "the paper": _against_the_paper(cases),
        }
    if "options" in saved:
        found["options"] = _options(saved["options"]["results"])
    if "conversion" in saved:
        found["conversion"] = _conversion(saved["conversion"]["results"])
    if saved.get("floor", {}).get("results"):
        found |= assembly.report(saved["floor"]["results"])
    return found
