import dataclasses
import math
from pathlib import Path

import bilby
import numpy as np
import pytest
from bilby.core.prior import Constraint, Gaussian, Sine, Uniform
from bilby.gw.prior import BBHPriorDict
from hypothesis import given, settings
from hypothesis import strategies as st

from bilby_roq_pv2.basis.patch import Interpolant, Patch
from bilby_roq_pv2.basis.recipe import Basis
from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.priors.domain import binaries_of
from bilby_roq_pv2.selection import cover, on_demand
from bilby_roq_pv2.selection.choice import choose_basis


def priors_for(chirp_mass, spin=0.99, lowest_ratio=0.125):
    masses = dict(chirp_mass=chirp_mass, mass_ratio=Uniform(lowest_ratio, 1))
    spins = dict(a_1=Uniform(0, spin), a_2=Uniform(0, spin), tilt_1=Sine(), tilt_2=Sine())
    return BBHPriorDict(masses | spins | dict(mass_2=Constraint(1.001398, 1000)))


def outline(name, *patches, top=math.inf):
    """A basis with domains and sizes, which is all that the choice looks at."""

    def patch(low, high, size):
        rule = Interpolant(np.ones((size, 11)), np.linspace(20, 500, size), np.ones(size))
        return Patch(Domain((low, high)), 20.0, top, rule, rule)

    return Basis(name, tuple(patch(*entry) for entry in patches))


LADDER = outline("ladder", (10, 15, 90), (15, 20, 70), (20, 40, 50), (10, 40, 200), top=1024.0)


def ranges(choice):
    return [patch.domain.chirp_mass for patch in choice.basis.patches]


def held(choice, priors, count=3000):
    """For bilby's own draws: whether each is in a patch, and whether it is outside the fence."""
    bilby.core.utils.random.seed(0)
    binaries = binaries_of(priors.sample(count), None)
    in_patch = np.any([patch.domain.contains(binaries) for patch in choice.basis.patches], axis=0)
    return in_patch, Domain((0.1, 1e5), (0.01, 1)).contains(binaries)


def test_only_the_patches_that_the_prior_reaches_smallest_first():
    choice = choose_basis(LADDER, priors_for(Uniform(16, 25)), None, 20, 1024)
    assert ranges(choice) == [(20, 40), (15, 20)]
    assert choice.domain.chirp_mass == (16, 25) and "ladder" in choice.reason


def test_a_patch_in_the_priors_far_tail_is_kept():
    basis = outline("tail", (10, 15.4, 90), (15.4, 15.6, 80), (15.6, 40, 50))
    assert len(ranges(choose_basis(basis, priors_for(Gaussian(20, 1)), None, 20, 1024))) == 3


def test_partial_cover_states_the_fallbacks_share():
    priors = priors_for(Uniform(30, 50))
    choice = choose_basis(LADDER, priors, None, 20, 1024)
    assert choice.fallback_share == pytest.approx(1 - held(choice, priors)[0].mean(), abs=0.03)
    assert choice.fallback_share == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("factor", [4 / 7, 0.7, 1.3])
def test_scale_factor(factor):
    priors = priors_for(Uniform(21 / factor, 30 / factor))
    (patch,) = choose_basis(LADDER, priors, None, 20 * factor, 1024 * factor, factor).basis.patches
    assert patch.domain.chirp_mass == pytest.approx((20 / factor, 40 / factor))
    assert patch.minimum_frequency <= 20 * factor and patch.maximum_frequency >= 1024 * factor
    np.testing.assert_allclose(patch.linear.nodes[[0, -1]], [20 * factor, 500 * factor])


@pytest.mark.parametrize("kind", [str, Path])
def test_a_file_of_ours(tmp_path, kind):
    LADDER.save(tmp_path / "ours.hdf5")
    choice = choose_basis(kind(tmp_path / "ours.hdf5"), priors_for(Uniform(21, 25)), None, 20, 512)
    assert ranges(choice) == [(20, 40)]


@pytest.mark.parametrize("priors", [None, dict(phase=Uniform(0, 1))])
def test_without_priors_on_the_binary(priors):
    choice = choose_basis(LADDER, priors, None, 20, 512)
    assert len(choice.basis.patches) == 4 and choice.domain.chirp_mass == (10, 40)
    with pytest.raises(ValueError, match="or name a basis"):
        choose_basis(None, priors, None, 20, 512)


@pytest.mark.parametrize(
    ("basis", "chirp_mass", "band", "message"),
    [
        (LADDER, 30, (10, 512), r"roq_scale_factor=0\.5, or set .* minimum_frequency to 20"),
        (LADDER, 30, (20, 2048), "basis=None, or set each detector's maximum_frequency to 1024"),
        (LADDER, 50, (20, 512), "covers none.*chirp mass 10 to 40.*chirp mass 50 to 50"),
        (LADDER, 30, (0, 512), "positive minimum_frequency"),
        (4, 30, (20, 512), "Give None, a name"),
    ],
    ids=range(5),
)
def test_refusals(basis, chirp_mass, band, message):
    with pytest.raises(ValueError, match=message):
        choose_basis(basis, priors_for(chirp_mass), None, *band)


def cheapest(bases, low, high, band=(20, 512)):
    binaries = np.tile([0, 0.5, 0, 0, 0, 0, 0], (500, 1))
    binaries[:, 0] = np.linspace(low, high, 500)
    return cover.cheapest_cover(bases, band, cover.Probes(binaries, 500))


def test_one_name_unless_a_mixture_is_much_cheaper():
    wide, light = outline("wide", (10, 40, 100)), outline("light", (5, 20, 95))
    assert {c.label for c in cheapest([wide, light], 12, 30).candidates} == {"wide"}
    cheap = outline("cheap", (5, 28, 30))
    assert [c.label for c in cheapest([wide, cheap], 12, 30).candidates] == ["cheap", "wide"]


def test_a_patch_that_saves_little_is_not_worth_its_weights():
    basis = outline("two", (10, 40, 100), (29, 40, 98))
    assert [c.index for c in cheapest([basis], 12, 30).candidates] == [0]


@settings(derandomize=True, deadline=None, max_examples=25)
@given(start=st.floats(5, 60), low=st.floats(1.0, 2), width=st.floats(1.0, 2.9))
def test_scaling_serves_any_lowest_frequency_but_no_heavier_signal(start, low, width):
    bases = [outline("heavy", (20, 60, 50)), outline("light", (10, 21, 90))]
    low *= 10 * 20 / start
    found = cheapest(bases, low, low * width, (start, 2048))
    assert found.held.all()
    beyond = 61 * max(1, 20 / start)
    assert not cheapest(bases, beyond, 2 * beyond, (start, 2048)).held.any()
    assert all(20 / candidate.mass_factor <= start * (1 + 1e-9) for candidate in found.candidates)


@pytest.mark.parametrize(
    ("limits", "start"),
    [((12.3, 45), 20), ((1.43, 2.6), 20), ((8, 30), 20), ((25, 90), 10), ((100, 150), 11)],
)
def test_the_atlas_holds_all_but_the_fence(limits, start, monkeypatch):
    monkeypatch.setattr(
        on_demand, "cached_basis", lambda *gap: pytest.fail(f"It would build {gap}")
    )
    priors = priors_for(Uniform(*limits))
    choice = choose_basis(None, priors, None, start, 2048)
    np.testing.assert_array_equal(*held(choice, priors))
    assert choice.fallback_share < 0.02 and choice.basis.certificate["passed"]
    assert len(choice.basis.certificate["patches"]) == len(choice.basis.patches)
    assert all(patch.minimum_frequency <= start for patch in choice.basis.patches)


@pytest.mark.parametrize("changes", [{"a_1": 1.0}, {"chirp_mass": Uniform(180, 400)}])
def test_a_prior_that_no_basis_can_cover_takes_the_lattice_at_once(changes, monkeypatch):
    monkeypatch.setattr(
        on_demand, "cached_basis", lambda *gap: pytest.fail(f"It would build {gap}")
    )
    assert choose_basis(None, priors_for(Uniform(20, 30)) | changes, None, 20, 1024).basis is None


def test_a_choice_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        choose_basis("4s", priors_for(30.0), None, 20, 1024).reason = ""


def test_a_failed_certificate_is_not_used_in_silence(messages):
    basis, priors = Basis.load("4s"), priors_for(Uniform(15, 20))
    choose_basis(basis, priors, None, 20, 1024)
    assert not any("WARNING" in line for line in messages)
    patches = [dict(entry, passed=False) for entry in basis.certificate["patches"]]
    failed = dataclasses.replace(basis, certificate=dict(basis.certificate, patches=patches))
    choose_basis(failed, priors, None, 20, 1024)
    assert any("WARNING" in line and "failed its certificate" in line for line in messages)
