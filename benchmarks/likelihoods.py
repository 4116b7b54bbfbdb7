"""Ours beside bilby's and jim's likelihoods, for each case of the paper's Table I.

It writes likelihoods.json, likelihoods.md and speed.png. Results are saved after each case, and
kept until our kernel, the basis or the options change. Ours and bilby's full likelihood always run.
"""

import argparse
import dataclasses
import os
import shutil
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import bilby
from threadpoolctl import threadpool_limits

from benchmarks import peers, race, record, worker
from benchmarks.cases import CASES, MINIMUM_FREQUENCY, Case, distance_table, make_data, make_priors

# Each worker imports this module again, so our package is imported only inside functions: numba
# would count in the peers' memory.

_CALIBRATION_NODES = 10
_CALIBRATION_ERROR = 0.05


def _problem(case: Case, names: list[str], options: argparse.Namespace) -> peers.Problem:
    from benchmarks.paper_basis import basis_file

    problem = peers.Problem(case, *make_data(case), make_priors(case))
    if "roq" in names and case.duration <= options.real_roq_up_to:
        problem.matrices = basis_file(case, options.outdir)
    return problem


def _names(case: Case, options: argparse.Namespace) -> list[str]:
    """Each of jim's likelihoods compiles for a minute or so: beyond 4 s, only its fastest runs."""
    left_out = () if options.all_jim or case.duration == 4 else ("jim_full", "jim_multiband")
    return [name for name in options.peers if name not in left_out]


def plain_case(case: Case, options: argparse.Namespace) -> race.Results:
    """All the likelihoods, with no marginalisation."""
    names = _names(case, options)
    problem = _problem(case, names, options)
    with race.field(problem, names) as (calls, results):
        race.time_in_turn(problem, calls, results, options.effort)
        race.judge(problem, calls, results, options.effort)
    return results


def production_options(options: argparse.Namespace) -> race.Results:
    """4 s with spline calibration, and with distance and phase marginalised."""
    names = [name for name in options.peers if name in ("ours", "full", "roq")]
    case = CASES[4]
    problem = _problem(case, names, options)
    band = MINIMUM_FREQUENCY, case.maximum_frequency
    for ifo in problem.ifos:
        spline = bilby.gw.calibration.CubicSpline(f"recalib_{ifo.name}_", *band, _CALIBRATION_NODES)
        priors = bilby.gw.prior.CalibrationPriorDict.constant_uncertainty_spline(
            _CALIBRATION_ERROR, _CALIBRATION_ERROR, *band, _CALIBRATION_NODES, ifo.name
        )
        ifo.calibration_model = spline
        problem.priors.update(priors)
        problem.injection |= {name: prior.rescale(0.5) for name, prior in priors.items()}
    problem.options = {
        "distance_marginalization": True,
        "phase_marginalization": True,
        "distance_marginalization_lookup_table": distance_table(case, options.outdir),
    }
    with race.field(problem, names) as (calls, results):
        race.time_in_turn(problem, calls, results, options.effort)
    return results


def conversion(options: argparse.Namespace) -> dict[str, Any]:
    from benchmarks.conversion import measure

    return measure(*((50, 3) if options.quick else (5000, 200)))


def floor(options: argparse.Namespace) -> dict[str, Any]:
    from benchmarks import assembly

    return assembly.measure() if assembly.IS_SUPPORTED else {}


EXTRAS = {"options": production_options, "conversion": conversion, "floor": floor}


def _stamp(name: str, options: argparse.Namespace) -> dict[str, Any]:
    """What a saved result must share with this run to be kept."""
    from bilby_roq_pv2 import Basis
    from bilby_roq_pv2.compiler.jit import source_stamp
    from bilby_roq_pv2.evaluation import evaluate
    from bilby_roq_pv2.waveform.phenom_pv2 import entries

    return {
        "kernel": [source_stamp(Path(module.__file__)) for module in (evaluate, entries)],
        "basis": Basis.load("4s" if name in EXTRAS else name).hash,
        "peers": options.peers,
        "all_jim": options.all_jim,
        "real_roq_up_to": options.real_roq_up_to,
        **dataclasses.asdict(options.effort),
    }


def _warm_the_cache() -> None:
    """Compile now, so that no set-up time or peak memory includes it."""
    case = CASES[4]
    with worker.process() as call:
        call(worker.set_up, "ours", peers.Problem(case, *make_data(case), make_priors(case)), None)


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = record.make_parser(__doc__)
    parser.add_argument("--durations", nargs="*", type=int, choices=CASES, default=list(CASES))
    parser.add_argument("--peers", nargs="*", choices=peers.PEERS, default=peers.installed())
    parser.add_argument("--extras", nargs="*", choices=EXTRAS, default=list(EXTRAS))
    parser.add_argument(
        "--real-roq-up-to",
        type=int,
        default=32,
        metavar="SECONDS",
        help="longer cases time bilby's ROQ on stand-in weights: real matrices take gigabytes",
    )
    parser.add_argument(
        "--all-jim", action="store_true", help="all three of jim's at every duration"
    )
    parser.add_argument("--quick", action="store_true", help="few draws: only to see that it runs")
    parser.add_argument("--fresh", action="store_true", help="measure again what is saved")
    options = parser.parse_args(arguments)
    if missing := set(options.peers) - set(peers.installed()):
        parser.error(f"{', '.join(sorted(missing))} needs jim: pip install jimgw")
    options.peers = [name for name in peers.PEERS if name in {"ours", "full", *options.peers}]
    options.effort = race.QUICK if options.quick else race.Effort()
    return options


def main(arguments: list[str] | None = None) -> None:
    from benchmarks import plot, tables

    options = _parse(arguments)
    options.outdir.mkdir(parents=True, exist_ok=True)
    bilby.core.utils.logger.setLevel("WARNING")
    path = options.outdir / "likelihoods.json"
    saved, is_warm = record.load(path), False
    jobs: dict[str, Callable[..., dict[str, Any]]] = {
        **{f"{seconds}s": partial(plain_case, CASES[seconds]) for seconds in options.durations},
        **{name: EXTRAS[name] for name in options.extras},
    }
    for name, job in jobs.items():
        stamp, start = _stamp(name, options), time.perf_counter()
        if saved.get(name, {}).get("stamp") == stamp and not options.fresh:
            print(f"{name}: kept from an earlier run")
            continue
        print(f"{name}: measuring, at a load average of {os.getloadavg()[0]:.1f}", flush=True)
        if not is_warm:
            _warm_the_cache()
            is_warm = True
        with threadpool_limits(1):
            saved[name] = {"stamp": stamp, "results": job(options), "machine": record.machine()}
        record.save(path, saved)
        print(f"{name}: took {time.perf_counter() - start:.0f} s", flush=True)
    record.publish(tables.blocks(saved), path.with_suffix(".md"), options.docs)
    if cases := tables.cases_of(saved):
        plot.time_a_call(cases, options.outdir / "speed.png")
        if options.docs:
            (options.docs.parent / "figures").mkdir(exist_ok=True)
            shutil.copy(options.outdir / "speed.png", options.docs.parent / "figures")


if __name__ == "__main__":
    main()
