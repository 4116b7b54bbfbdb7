import dataclasses
import json
import math
import re

import numpy as np
import pytest

from bilby_roq_pv2.basis.recipe import Basis
from bilby_roq_pv2.builder import (
    ConvergenceError,
    Settings,
    atlas,
    build_basis,
    refusals,
    validate_basis,
)
from bilby_roq_pv2.builder.draws import Region, binaries
from bilby_roq_pv2.domain import Domain

SMALL = Domain((30, 31), (0.8, 1), (0.2, 0.2))
QUICK = Settings(draws=3000, maximum_patches=1, calibration=False)


def build(domain=SMALL, band=(20, 256), progress=False, **changes):
    settings = dataclasses.replace(QUICK, **changes)
    return build_basis(domain, *band, settings=settings, progress=progress)


@pytest.fixture(scope="module")
def basis():
    return build()


def test_the_certificate_records_the_build(basis):
    record = json.loads(json.dumps(basis.certificate, allow_nan=False))
    assert record["passed"] and record["draws"] == 3000
    assert Settings(**record["settings"]) == QUICK
    (entry,) = record["patches"]
    assert sum(entry["histograms"]["log_likelihood"]) == 3000
    assert len(entry["histograms"]["linear"]) == len(record["histogram_edges"]) - 1
    assert len(entry["worst_points"]) == len(entry["worst_errors"]["linear"])
    assert max(entry["worst_errors"]["log_likelihood"]) == record["errors"]["log_likelihood"]
    assert (np.diff(basis.patches[0].linear.greedy_errors) <= 0).all()


def test_validation_passes_the_basis_and_fails_one_that_claims_too_much(basis):
    assert validate_basis(basis.scaled(1.7), 3000, progress=False).certificate["passed"]
    for claim in (
        {"domain": dataclasses.replace(SMALL, maximum_spin=(0.6, 0.2))},
        {"minimum_frequency": 19.0},
        {"maximum_frequency": 400.0},
    ):
        patches = (dataclasses.replace(basis.patches[0], **claim),)
        checked = validate_basis(dataclasses.replace(basis, patches=patches), 500, progress=False)
        assert not checked.certificate["passed"]


def test_a_tighter_tolerance_is_met_with_more_nodes(basis):
    tight = build(log_likelihood_tolerance=0.002, tolerance=1e-9)
    assert tight.certificate["errors"]["linear"] < 1e-9
    assert tight.certificate["errors"]["log_likelihood"] < 0.01
    assert tight.patches[0].size > basis.patches[0].size


@pytest.mark.parametrize("chirp_mass", [(30, 30), (30, 31)])
def test_a_domain_with_its_ranges_fixed(chirp_mass, capsys):
    basis = build(Domain(chirp_mass, (1, 1), (0, 0)), maximum_patches=4, progress=True)
    assert basis.certificate["passed"]
    if chirp_mass == (30, 30):  # every waveform is a multiple of one
        assert [patch.size for patch in basis.patches] == [2]
    assert re.search(r"100%.*about .* left", capsys.readouterr().err)


def test_a_wide_domain_is_split_into_cheaper_patches_that_hold_it():
    domain = Domain((4, 6), (0.9, 1), (0, 0))
    whole, split = (build(domain, (30, 100), maximum_patches=count) for count in (1, 2))
    lighter, heavier = split.patches
    assert max(lighter.size, heavier.size) < 0.9 * whole.patches[0].size
    assert lighter.domain.chirp_mass[1] > heavier.domain.chirp_mass[0]
    rows = binaries(domain, Region(domain, 30, 100).draw(np.random.default_rng(0), 2000))
    assert (lighter.domain.contains(rows) | heavier.domain.contains(rows)).all()


ROUGH = Domain((30, 30), (0.15, 1), (0.9, 0), fence="none")


def test_a_build_that_does_not_converge_says_where():
    with pytest.raises(ConvergenceError, match="does not converge") as caught:
        build(ROUGH, maximum_size=90)
    ratio, chi_1 = (
        re.search(rf"{name} (\S+) to ([-\d.]+)", str(caught.value))
        for name in ("mass_ratio", "chi_1")
    )
    assert float(ratio[2]) < 0.25
    assert float(chi_1[1]) < -0.3


def test_or_is_kept_and_marked_as_failed():
    kept = build(ROUGH, maximum_size=30, unconverged="keep")
    assert not kept.certificate["passed"]
    assert kept.certificate["draws"] == 3000
    assert len(kept.patches[0].linear.nodes) == 30


def test_or_leaves_out_only_the_hard_corner():
    shrunk = build(ROUGH, maximum_size=90, unconverged="shrink")
    assert shrunk.certificate["passed"] and shrunk.certificate["shrunk"]
    rows = [[30, q, chi, 0, 0, abs(chi), 0] for q, chi in ((0.9, -0.9), (0.15, 0.2), (0.15, -0.9))]
    held = np.any([patch.domain.contains(rows) for patch in shrunk.patches], axis=0)
    assert held.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"band": (100, 50)}, "100 to 50 Hz is empty or reversed"),
        ({"band": (0, 50)}, "is 0.0 Hz"),
        ({"band": (20, math.nan)}, "nan"),
        ({"domain": []}, "no domains"),
        ({"domain": Domain((1, 2), component_mass=(5, 10))}, "empty"),
        ({"domain": Domain((500, 2000))}, "chirp_mass 2000 .* ends at"),
        ({"domain": Domain((0.1, 50)), "band": (5, 256)}, r"about [\d,]+ nodes: too many"),
        ({"tolerance": 1e-20}, "1e-20.*rounding"),
        ({"log_likelihood_tolerance": 1e-6}, "1e-06.*below rounding"),
        ({"snr": math.nan}, "snr is nan"),
        ({"draws": 0}, "draws is 0"),
        ({"draws": 2.5}, "draws is 2.5"),
        ({"seed": -1}, "seed is -1"),
        ({"unconverged": "ignore"}, "ignore"),
        ({"waveform": "IMRPhenomZ"}, "IMRPhenomZ"),
    ],
)
def test_bad_input_is_refused_with_its_number(arguments, message):
    with pytest.raises(ValueError, match=message):
        build(**arguments)


def test_a_build_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(refusals, "memory_limit", lambda: 8e9)
    with pytest.raises(ValueError, match=r"needs about [\d.]+ GB .* there are 8.0 GB"):
        build(Domain((0.4, 2)), maximum_size=20_000)


RECIPE = """minimum_frequency = 20
maximum_frequency = 256
[[domains]]
chirp_mass = [30, 31]
mass_ratio = [0.8, 1]
maximum_spin = [0.2, 0.2]
[settings]
draws = 3000
maximum_patches = 1
calibration = false
"""


def test_the_atlas_command_builds_a_recipe_and_overwrites_nothing(basis, tmp_path, capsys):
    recipe = tmp_path / "mine.toml"
    recipe.write_text(RECIPE)
    command = [str(recipe), "--output", str(tmp_path / "out"), "--workers", "1"]
    assert atlas.main(command) == 0
    assert Basis.load(tmp_path / "out" / "mine.h5").hash == basis.hash
    assert "| mine | 1 |" in capsys.readouterr().out
    assert not atlas.Recipe.read(str(recipe)).checkpoint().exists()
    assert atlas.main(command) == 1
    assert "--force" in capsys.readouterr().err
    recipe.write_text(RECIPE + "colour = 3\n")
    assert atlas.main(command) == 1
    assert re.search(r"mine\.toml is not valid.*colour", capsys.readouterr().err)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "nodes"),
    [("A", 497), ("B", 666), ("C", 593), ("D", 778), ("E", 1019), ("F", 1740)],
)
def test_the_papers_cases_need_no_more_nodes_than_the_paper(case, nodes):
    recipe = atlas.Recipe.read(f"paper_{case}")
    band = recipe.minimum_frequency, recipe.maximum_frequency
    built = build_basis(recipe.domains, *band, settings=recipe.settings, progress=False)
    assert built.certificate["passed"]
    assert max(patch.size for patch in built.patches) <= nodes
