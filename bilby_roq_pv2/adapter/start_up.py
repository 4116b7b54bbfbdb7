"""Before a run: find the cheapest sums that agree with bilby on these data, or say why none do."""

import dataclasses
import time

import numpy as np
from bilby.core.prior import PriorDict
from bilby.gw.likelihood import GravitationalWaveTransient
from numpy.typing import NDArray

from bilby_roq_pv2.adapter.assembly import Assembler, priors_for_check
from bilby_roq_pv2.adapter.best_fit import climb, take
from bilby_roq_pv2.adapter.checks import BROKEN, check_marginals
from bilby_roq_pv2.adapter.comparison import Comparison, points_for_bilby, row_of, worst_first
from bilby_roq_pv2.adapter.diagnosis import diagnose
from bilby_roq_pv2.adapter.evaluator import Evaluator
from bilby_roq_pv2.compiler.memory import Complexes, Doubles
from bilby_roq_pv2.evaluation.engine import LOUDNESS_MARGIN
from bilby_roq_pv2.evaluation.problem import Problem
from bilby_roq_pv2.evaluation.records import BASIS, BINS, LATTICE
from bilby_roq_pv2.evaluation.response_curves import CURVE_INDEX
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.priors.conversion import Conversion, Samples, convert_rows, equation_of_state
from bilby_roq_pv2.priors.domain import binaries_of, draw_priors
from bilby_roq_pv2.selection.choice import notable_fallback
from bilby_roq_pv2.tolerance import CERTIFIED_SNR, LOUDEST_SNR
from bilby_roq_pv2.waveform.model import TIDES

_DRAWS = 3000
_SOLVED_DRAWS = 16
_SEARCH_CALLS = 7680
_COSTLY_FREQUENCIES = 400_000  # what the search may ask of a waveform that is not native
_FEWEST_CALLS = 48
_NEAR_PEAK = 4
_FROM_PRIOR = 8
_CALIBRATION_DRAWS = 24  # the data hardly constrain it, and its error varies much between draws
_FAINTEST_SNR = 15.0  # prior draws are made at least this loud, or they could show no error
# The worst of a few points is about half the worst that a run will meet.
_ENOUGH = 0.5
# A patch is screened on up to so many draws at SNR 30. Noise that hides most of a signal spoils
# only a few in a hundred, so it fails if over a small share of them err by over this.
_SCREENED, _SCREEN_SHARE, _SCREEN_ERROR = 1000, 0.001, 0.01
_COSTLY_SCREENED, _COSTLY_SHARE = 64, 0.04  # for a waveform that is not native
# A patch that has fewer draws, one of which errs by over this, gets those of so many more.
_SUSPECT_ERROR, _MORE_DRAWS = 0.006, 30_000
_COMMON = 0.95  # the quantile of those errors that tells a broken basis from one with bad corners


class StartUp:
    """The check. Afterwards ``evaluator`` is the one to use, and ``report`` says what was found."""

    def __init__(
        self,
        assembler: Assembler,
        problem: Problem,
        reference: GravitationalWaveTransient,
        priors: PriorDict | None,
    ) -> None:
        self._assembler = assembler
        self.evaluator = Evaluator(problem, assembler.settings)
        effort = 1.0
        if not problem.model.is_native:
            calls = max(
                _COSTLY_FREQUENCIES / self.evaluator.engine.lattices.sample_count, _FEWEST_CALLS
            )
            effort = min(calls / _SEARCH_CALLS, 1.0)
        self._priors = priors_for_check(priors, problem, assembler.settings)
        draws = self._draw(round(effort * _DRAWS), seed=0)
        self._draws = _with_injection(reference.interferometers[0].meta_data, draws)
        self._warn_of_long_signals(reference.interferometers.duration)
        _, norms, patches = self._products(self._draws)
        self._refuse_if_empty(norms)
        points, first_far, snr = self._check_points(norms, patches, round(effort * _SEARCH_CALLS))
        self._suit_loudness(snr)
        self._screen_patches(patches)
        rows = self._most_telling(points, first_far, len(reference.interferometers.frequency_array))
        found = Comparison.at(self.evaluator, reference, take(points, rows))
        if len(rows) < len(points["psi"]) and found.shares.max() > _ENOUGH:
            rows = np.arange(len(points["psi"]))  # to find the cause and the cure
            found = Comparison.at(self.evaluator, reference, points)
        found = self._suit_errors(found)
        self.report = self._conclude(found, int(np.sum(rows < _NEAR_PEAK)), snr, patches)
        if found.shares.max() <= 1:
            self.report["marginalized_error"] = check_marginals(found, priors or {})

    def _draw(self, count: int, seed: int) -> Samples:
        draws, settings = draw_priors(self._priors, count, seed), self._assembler.settings
        if settings.has_stock_conversion:
            return _with_stars_solved(draws, settings.conversion)
        return draws

    def _products(self, samples: Samples, route: int = BASIS) -> tuple[Complexes, Doubles, Doubles]:
        """The network's (d|h) and (h|h), zero where there is no binary, and the patch."""
        evaluator = self.evaluator
        found = evaluator.engine.examine(*evaluator.table(samples), marginalised=False, route=route)
        exists = np.isfinite(found.log_likelihood)
        sums = [
            np.where(exists, found.responses[k].sum(axis=1), 0) for k in ("d_inner_h", "h_inner_h")
        ]
        return sums[0], sums[1], np.where(exists, found.outcomes["patch"], np.nan)

    def _refuse_if_empty(self, norms: Doubles) -> None:
        if not norms.any():
            fault = self.evaluator.fault(row_of(self._draws, 0))
            raise ValueError(
                f"No draw from the priors has a {self.evaluator.problem.model.name} signal in the "
                f"detectors' band{f' (for the first, {fault})' if fault else ''}. Check that "
                "masses are in solar masses, distances in Mpc, and spin magnitudes at most 1."
            )

    def _matched_snr(self, samples: Samples) -> Doubles:
        d_inner_h, h_inner_h, _ = self._products(samples)
        overlap = (
            np.abs(d_inner_h) if self.evaluator.problem.model.is_quadrupolar else d_inner_h.real
        )
        return np.where(h_inner_h > 0, overlap / np.sqrt(np.abs(h_inner_h) + 1e-300), -np.inf)

    def _at_snr(self, samples: Samples, snr: Doubles | float) -> Samples:
        """Moved to the distance that gives this optimal SNR, and turned to the best phase."""
        d_inner_h, h_inner_h, _ = self._products(samples)
        moved = self.evaluator.with_source(samples)
        moved["luminosity_distance"] = (
            moved["luminosity_distance"] * np.sqrt(np.abs(h_inner_h)) / snr
        )
        if self.evaluator.problem.model.is_quadrupolar:
            moved["phase"] = moved["phase"] - np.angle(d_inner_h) / 2
        return take(moved, h_inner_h != 0)

    def _check_points(
        self, norms: Doubles, patches: Doubles, calls: int
    ) -> tuple[Samples, int, float]:
        """Points near the best fit, and prior draws from each patch and from the fallback.

        Also returns the row of the first such draw, and the best fit's SNR.
        """
        draws, problem = self._draws, self.evaluator.problem
        fits = climb(draws, self._matched_snr, calls, seed=0)
        calibration = draws.keys() & {*problem.spline_names, *problem.curve_counts}
        count = _NEAR_PEAK + _CALIBRATION_DRAWS * bool(calibration)
        fits = take(fits, np.resize(np.arange(_NEAR_PEAK) ** 2 * len(fits["psi"]) // 32, count))
        for name in calibration:
            fits[name][_NEAR_PEAK:] = np.resize(draws[name], _CALIBRATION_DRAWS)
        snrs = np.maximum(self._matched_snr(fits), 1.0)
        usable = np.flatnonzero(norms)
        one_a_patch = usable[np.unique(patches[usable], return_index=True)[1]]
        near = self._at_snr(fits, snrs)
        others = np.setdiff1d(usable, one_a_patch)[: max(_FROM_PRIOR - len(one_a_patch), 0)]
        rows = np.union1d(one_a_patch, others)
        far = self._at_snr(take(draws, rows), max(snrs[0], _FAINTEST_SNR))
        points = {name: np.concatenate([near[name], far[name]]) for name in near}
        if problem.marginalise_curves:
            points[CURVE_INDEX] = np.arange(len(points["psi"])) % problem.curve_counts[CURVE_INDEX]
        return points, len(near["psi"]), float(snrs[0])

    def _most_telling(self, points: Samples, first_far: int, bins: int) -> NDArray[np.intp]:
        """The rows of the points that bilby is to judge.

        Its calls take long if the signal does. Our own sum over every bin then judges all the
        points, and bilby gets the best fit and those where the fast sums are worst.
        """
        count = points_for_bilby(bins)
        if count >= len(points["psi"]) or not self.evaluator.problem.model.is_native:
            return np.arange(len(points["psi"]))
        ranked = worst_first(self.evaluator, points)
        # One is always from the prior: the best fit may hide a fault, as when it hardly spins.
        rows = np.union1d(0, ranked[ranked >= first_far][:1])
        return np.union1d(rows, ranked[~np.isin(ranked, rows)][: count - len(rows)])

    def _go_over(self, problem: Problem, why: str, to: str = "the multiband lattice") -> None:
        logger.warning(f"{why} Going over to {to}, which is slower and holds the tolerance.")
        self.evaluator = Evaluator(problem, self._assembler.settings)

    def _suit_loudness(self, snr: float) -> None:
        problem, why = self.evaluator.problem, f"The best fit has an SNR of {snr:.0f}, and"
        if problem.precision == "single" and snr > LOUDNESS_MARGIN * LOUDEST_SNR["single"]:
            why += f" single precision serves up to {LOUDEST_SNR['single']:g}."
            self._go_over(self._assembler.on_lattice("double"), why, "precision='double'")
        elif problem.weights.patches and snr > LOUDNESS_MARGIN * problem.weights.snr:
            why += f" the basis is certified up to {problem.weights.snr:g}."
            self._go_over(self._assembler.on_lattice("single"), why)

    def _screen_patches(self, patches: Doubles) -> None:
        """Drop those that the lattice shows not to hold for this noise, band and calibration."""
        weights, worst, kept = self.evaluator.problem.weights, 0.0, []
        share = _SCREEN_SHARE if self.evaluator.problem.model.is_native else _COSTLY_SHARE
        for index in range(len(weights.patches)):
            errors = self._errors_in_patch(index, patches)
            if np.sum(errors > _SCREEN_ERROR) <= share * len(errors):
                kept.append(index)
            else:
                worst, common = max(worst, errors.max()), float(np.quantile(errors, _COMMON))
                self._refuse_if_broken(common, common / 0.01)
        if len(kept) < len(weights.patches):
            why = (
                f"With this PSD, band and calibration, {len(weights.patches) - len(kept)} of the "
                f"{len(weights.patches)} patches of the basis {weights.basis_name!r} err by up to "
                f"{worst:.2g} in lnL at SNR {CERTIFIED_SNR:g}, and are left out."
            )
            if kept:
                problem = self._assembler.on_weights(weights.only(kept))
                self._go_over(problem, why, "the multiband lattice for their binaries")
            else:
                self._go_over(self._assembler.on_lattice("single"), why)

    def _errors_in_patch(self, index: int, patches: Doubles) -> Doubles:
        """A patch in the prior's tail has few draws, and yet the posterior may lie there."""
        is_native = self.evaluator.problem.model.is_native
        rows = np.flatnonzero(patches == index)[: _SCREENED if is_native else _COSTLY_SCREENED]
        errors = self._errors_on(take(self._draws, rows))
        if is_native and len(rows) < _SCREENED and np.any(errors > _SUSPECT_ERROR):
            more = self._draw(_MORE_DRAWS, seed=1)
            rows = np.flatnonzero(self._products(more)[2] == index)[: _SCREENED - len(rows)]
            return np.concatenate([errors, self._errors_on(take(more, rows))])
        return errors

    def _errors_on(self, draws: Samples) -> Doubles:
        if not len(draws["psi"]):
            return np.empty(0)
        (linear, quadratic, _), (overlap, norm, _) = (
            self._products(draws, r) for r in (BASIS, LATTICE)
        )
        scale = CERTIFIED_SNR / np.sqrt(np.where(norm > 0, norm, np.inf))
        return np.abs(scale * (linear - overlap).real - scale**2 * (quadratic - norm) / 2)

    def _refuse_if_broken(self, error: float, share: float) -> None:
        """Our own bases have checksums, and say what they are for. Another program's may not."""
        if self._assembler.is_foreign and share > BROKEN:
            raise ValueError(
                f"The basis {self.evaluator.problem.weights.basis_name!r} differs from the direct "
                f"sum by {error:.3g} in lnL, {share:.3g} times the tolerance. It is damaged, or "
                "was made for another waveform, band or scale factor, or for narrower priors. "
                "Check its files, or use basis=None."
            )

    def _suit_errors(self, found: Comparison) -> Comparison:
        """Leave the basis, and then the lattice, if a sum over every bin shows them at fault."""
        if found.shares.max() <= _ENOUGH:
            return found
        exact = found.using(self.evaluator, BINS)
        problem, share = self.evaluator.problem, found.share_against(exact)
        why = "errs by {:.2g} of the tolerance at the points tried, which leaves no margin."
        if problem.weights.patches and share > _ENOUGH:
            self._refuse_if_broken(found.errors.max(), share)
            name = f"The basis {problem.weights.basis_name!r}"
            self._go_over(
                self._assembler.on_lattice(problem.precision), f"{name} {why.format(share)}"
            )
            found = found.using(self.evaluator)
        if (share := found.share_against(exact)) > _ENOUGH:
            problem = dataclasses.replace(self.evaluator.problem, route=BINS)
            self._go_over(problem, f"The lattice {why.format(share)}", "a sum over every bin")
        return found.using(self.evaluator)

    def _conclude(
        self, found: Comparison, near: int, snr: float, patches: Doubles
    ) -> dict[str, float]:
        share, near_peak = float(found.shares.max()), float(found.errors[:near].max())
        if share > 1:
            cause = diagnose(found)
            # Where LAL disagrees with itself at a few points, the run is still worth making.
            typical = float(np.median(found.shares)) if cause.is_lals else share
            if not typical <= BROKEN * max(1, snr / LOUDEST_SNR["double"]) ** 2:
                raise ValueError(f"The likelihood {found}. {cause.text} {cause.cure_if_large}")
            logger.warning(f"The likelihood {found}. {cause}")
        logger.info(
            f"Start-up check against bilby's full likelihood with LAL, at {len(found.full)} "
            f"points: ΔlnL is {near_peak:.2g} near the best fit found (SNR {snr:.1f}), and at most "
            f"{share:.2g} of the tolerance."
        )
        usable = np.flatnonzero(np.isfinite(patches))
        if not (self.evaluator.problem.model.is_native or self.evaluator.problem.weights.patches):
            usable = usable[:_FROM_PRIOR]  # all take the lattice, so they serve only for timing
        start = time.thread_time()
        outside = float(np.mean(self._products(take(self._draws, usable))[2] < 0))
        self.seconds_a_call = (time.thread_time() - start) / len(usable)
        problem = self.evaluator.problem
        if problem.weights.patches and outside > notable_fallback(problem.model):
            logger.warning(
                f"{outside:.0%} of the prior is outside the basis or its time window, and will "
                "take the slower multiband sum, whose values are right. If you named a basis, "
                "basis=None may find one that covers more."
            )
        return {
            "points": len(found.full),
            "best_snr": snr,
            "error_near_peak": near_peak,
            "share_of_tolerance": share,
            "prior_fallback_share": outside,
        }

    def _warn_of_long_signals(self, duration: float) -> None:
        problem, binaries = (
            self.evaluator.problem,
            binaries_of(self._draws, self.evaluator.settings.conversion),
        )
        points = problem.model.points_of(binaries[np.isfinite(binaries[:, 0])])
        lowest = min(detector.band[0] for detector in problem.detectors)
        lengths = -problem.model.arrival_times(points, [lowest])[0]
        if np.any(lengths > duration):
            counted = ", with higher modes" * (problem.model.highest_order > 2)
            logger.warning(
                f"From {lowest:g} Hz, {np.mean(lengths > duration):.1%} of the prior's signals "
                f"last longer than the {duration:g} s segment (up to {lengths.max():.3g} s"
                f"{counted}). They wrap around, exactly as in bilby. To avoid that, use a "
                "longer segment."
            )


def _with_stars_solved(draws: Samples, conversion: Conversion) -> Samples:
    """With Λ1 and Λ2 in place of any equation of state. A few draws' values serve for all."""
    if not (names := equation_of_state(draws)):
        return draws
    solved = convert_rows(take(draws, np.arange(_SOLVED_DRAWS)), conversion, TIDES)
    others = {name: values for name, values in draws.items() if name not in names}
    return others | {name: np.resize(values, len(draws["psi"])) for name, values in solved.items()}


def _with_injection(meta_data: dict[str, dict[str, float]], draws: Samples) -> Samples:
    """The draws, the first of them replaced by the injection as far as the data state one."""
    injection = meta_data.get("parameters") or {}
    seeded = {name: np.array(values, float) for name, values in draws.items()}
    for name in seeded.keys() & injection.keys():
        seeded[name][0] = np.clip(injection[name], seeded[name].min(), seeded[name].max())
    return seeded
