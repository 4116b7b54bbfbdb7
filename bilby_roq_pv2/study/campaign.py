"""A campaign: many injections, each recovered, and a test of whether the posteriors are right."""

import collections
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from pathlib import Path

import pandas as pd
from tqdm import tqdm

from bilby_roq_pv2.log import logger
from bilby_roq_pv2.parallel import SchedulerLostError, available_cores, executor
from bilby_roq_pv2.selection.choice import choose_basis
from bilby_roq_pv2.study import campaign_report
from bilby_roq_pv2.study.analysis import Analysis
from bilby_roq_pv2.study.folder import Folder, Record, configuration
from bilby_roq_pv2.study.injections import Injection, draw_injections, read_injections
from bilby_roq_pv2.study.recovery import Recovery, recover
from bilby_roq_pv2.study.settings import PathLike, Settings, require_count

__all__ = ["run_campaign"]

_DIED = (
    "A worker process died, perhaps for lack of memory, or because a script's top level is not "
    "under `if __name__ == '__main__':`."
)


def run_campaign(
    outdir: PathLike,
    injections: int | None = None,
    *,
    injection_file: PathLike | None = None,
    prior_file: PathLike | None = None,
    settings: Settings | None = None,
    label: str = "",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Inject, recover and report. Called again, it runs only what is missing or has failed.

    ``injections`` is how many to draw from the prior or, with an ``injection_file``, how many of
    its rows to take (by default all). ``label`` heads the page. The work runs in ``workers``
    processes (by default one a core, so a script needs ``if __name__ == "__main__":``), or on the
    Dask cluster at ``scheduler``.

    Returns the table of ``campaign.csv``. Its ``attrs["p_values"]`` has the P-P test's p-value for
    each parameter, and under ``"combined"`` that of all.
    """
    if injections is None and injection_file is None:
        raise ValueError("Give a number of injections, or an injection file.")
    for name, count in (("injections", injections), ("workers", workers)):
        if count is not None:
            require_count(name, count, 1)
    analysis = Analysis.prepare(prior_file, settings or Settings())
    if injection_file is None:
        planned = draw_injections(analysis, range(injections or 0))
    else:
        planned = read_injections(analysis, injection_file, slice(injections))
    folder = Folder(Path(outdir))
    with folder.claim(configuration(analysis)):
        waiting = [injection for injection in planned if folder.record(injection) is None]
        errors: dict[int, str] = {}
        if waiting:
            _choose_basis(analysis)
        done = len(planned) - len(waiting)
        with tqdm(total=len(planned), initial=done, unit="injection", disable=not progress) as bar:
            for injection, outcome in _outcomes(analysis, waiting, workers, scheduler):
                if isinstance(outcome, Recovery):
                    folder.save(injection, outcome)
                else:
                    if outcome not in errors.values():
                        logger.warning(f"Injection {injection.number} failed: {outcome}")
                    errors[injection.number] = outcome
                bar.update()
        if len(errors) > 1:
            logger.warning(f"{len(errors)} injections failed. The table gives the cause of each.")
        records = {one.number: record for one in planned if (record := folder.record(one))}
        table = _table(analysis, planned, records, errors)
        campaign_report.write(folder.path, table, records, analysis, label, injection_file)
    return table


def _choose_basis(analysis: Analysis) -> None:
    """Here, so that a refusal comes once, and a basis that must be built is built once."""
    settings, spacing = analysis.settings, 1 / analysis.duration
    low = -(-settings.minimum_frequency // spacing) * spacing
    high = settings.maximum_frequency // spacing * spacing
    if analysis.model.zeroes_last_bin and high == analysis.sampling_frequency / 2:
        high -= spacing  # LAL's waveform is zero in the last bin
    choose_basis(settings.basis, analysis.priors, None, low, high, model=analysis.model)


def _outcomes(
    analysis: Analysis, injections: Sequence[Injection], workers: int | None, scheduler: str | None
) -> Iterator[tuple[Injection, Recovery | str]]:
    """Each injection as it ends, with its recovery or what went wrong."""
    waiting = collections.deque(injections)
    # Nothing is queued on this machine, so that Ctrl-C or a dead worker costs only what is running.
    width = len(waiting) if scheduler else min(workers or available_cores(), len(waiting))
    if width == 1 and not scheduler:  # in the main thread, which Ctrl-C can stop
        yield from ((injection, _attempt(analysis, injection)) for injection in injections)
        return
    while waiting:
        running: dict[Future[Recovery], Injection] = {}
        is_broken = False
        with executor(workers if scheduler else width, scheduler) as pool:
            while running or (waiting and not is_broken):
                try:
                    while waiting and len(running) < width:
                        future = pool.submit(recover, analysis, waiting[0])
                        running[future] = waiting.popleft()
                except BrokenExecutor:
                    is_broken = True
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), _outcome(future)


def _attempt(analysis: Analysis, injection: Injection) -> Recovery | str:
    try:
        return recover(analysis, injection)
    except Exception as error:
        return _describe(error)


def _outcome(future: Future[Recovery]) -> Recovery | str:
    error = future.exception()
    return future.result() if error is None else _describe(error)


def _describe(error: BaseException) -> str:
    if isinstance(error, BrokenExecutor):
        return _DIED
    if isinstance(error, SchedulerLostError):
        return str(error)
    if isinstance(error, SystemExit | KeyboardInterrupt):
        return "Its worker was interrupted."
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


def _table(
    analysis: Analysis,
    planned: Sequence[Injection],
    records: Mapping[int, Record],
    errors: Mapping[int, str],
) -> pd.DataFrame:
    names, rows = analysis.reported_names(), []
    for injection in planned:
        number = injection.number
        status = "done" if number in records else "failed"
        row = {"injection": number, "label": injection.label, "status": status}
        row["error"] = errors.get(number, "")
        row |= {name: injection.parameters[name] for name in names}
        rows.append(row | (records[number]["row"] if number in records else {}))
    return pd.DataFrame(rows)
