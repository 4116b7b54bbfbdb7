import numpy as np
from bilby.gw import conversion
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from bilby_roq_pv2 import parameters

ratios, spins, tides = st.floats(0.02, 1), st.floats(0, 1), st.floats(0, 5000)
quick = settings(max_examples=50, derandomize=True, deadline=None)


@quick
@given(ratios)
def test_masses_are_bilbys(q):
    chirp_mass = conversion.component_masses_to_chirp_mass(30.0, 30 * q)
    assert chirp_mass * parameters.primary_per_chirp_mass(q) == approx(30)
    assert chirp_mass * parameters.total_per_chirp_mass(q) == approx(30 + 30 * q)
    eta = conversion.component_masses_to_symmetric_mass_ratio(30.0, 30 * q)
    assert parameters.symmetric_mass_ratio(q) == approx(eta)
    assert parameters.mass_ratio_of(eta) == approx(q)


@quick
@given(ratios, spins, spins)
def test_spins_are_bilbys(q, a_1, a_2):
    sample = dict(
        mass_1=30.0, mass_2=30 * q, mass_ratio=q, a_1=a_1, a_2=a_2, tilt_1=1.0, tilt_2=2.0
    )
    sample |= dict(theta_jn=1.0, phi_jl=1.0, phi_12=1.0, phase=1.0, reference_frequency=20.0)
    wanted = conversion.generate_spin_parameters(sample)
    along, across = ([a_1 * f(1.0), a_2 * f(2.0)] for f in (np.cos, np.sin))
    assert parameters.effective_spin(q, *along) == approx(wanted["chi_eff"], abs=1e-9)
    assert parameters.precessing_spin(q, *across) == approx(wanted["chi_p"], abs=1e-9)


@quick
@given(st.floats(0.2, 1.5), tides, st.floats(-500, 500))
def test_tides_are_bilbys(q, tilde, delta):
    wanted = conversion.lambda_tilde_delta_lambda_tilde_to_lambda_1_lambda_2(tilde, delta, 2, 2 * q)
    assert parameters.lambdas_of(q, tilde, delta) == approx(wanted, abs=1e-4)
    wanted = conversion.lambda_tilde_to_lambda_1_lambda_2(tilde, 2, 2 * q)
    assert parameters.lambdas_of_equal_radii(q, tilde) == approx(wanted, abs=1e-4)
