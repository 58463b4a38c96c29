import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schemas.errors import SettingsError
from twin.hydraulics.demand import LAWS, DemandCurve


def y(law, x, **parameters):
    return DemandCurve(law, 5.0, 25.0, **parameters)(5 + 20 * np.atleast_1d(x).astype(float))[0]


@pytest.mark.parametrize(
    ("alpha", "beta", "x", "published"),
    [
        (1.099, 1.10, 1.6, 1.06),
        (1.090, 1.10, 1.6, 1.07),
        (1.004, 1.05, 1.6, 1.05),
        (1.014, 1.10, 1.6, 1.09),
        (1.147, 1.15, 1.35, 1.07),
        (1.099, 1.10, 1.35, 1.05),
    ],
)
def test_ddp3_gives_the_published_values(alpha, beta, x, published):
    assert y("ddp3", x, alpha=alpha, beta=beta) == pytest.approx(published, abs=0.005)


@given(st.floats(1.01, 2), st.floats(0.3, 0.999))
def test_ddp3_rises_through_one_to_beta(beta, share):
    values = y("ddp3", np.append(np.linspace(-1, 9, 1001), 1e4), alpha=share * beta, beta=beta)
    assert values[:101].max() == 0
    assert values[200] == pytest.approx(1)
    assert values[-1] == pytest.approx(beta)
    assert np.diff(values).min() > -1e-12


def test_ddp3_is_ddp2_where_alpha_is_beta():
    x = np.linspace(-1, 50, 200)
    assert y("ddp3", x, alpha=1.2, beta=1.2) == pytest.approx(y("ddp2", x, alpha=1.2))


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("ddp2", [0, 0, 1.5 / 9, 1, 12 / 8.25]),
        ("ddp1", [0, 0, 0.5, 1, 4 / 3]),
        ("wagner", [0, 0, 0.5, 1, 1]),
        ("fujiwara", [0, 0, 5 / 32, 1, 1]),
        ("tanyimboh", [0.0006, 0.01, 0.152, 0.999, 1]),
        ("orifice", [0, 0, 0.5, 1, 2]),
        ("fixed", [1, 1, 1, 1, 1]),
    ],
)
def test_laws_by_hand(law, expected):
    assert y(law, [-0.25, 0, 0.25, 1, 4], alpha=1.5) == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("law", LAWS)
def test_slopes_match_differences(law):
    curve, pressure_m = DemandCurve(law, 2.0, 30.0, alpha=1.05), np.linspace(-5.3, 120.1, 300)
    difference = (curve(pressure_m + 1e-6)[0] - curve(pressure_m - 1e-6)[0]) / 2e-6
    assert curve(pressure_m)[1] == pytest.approx(difference, abs=1e-6)


def test_parameters_by_node():
    curve = DemandCurve("wagner", np.array([0.0, 10.0]), np.array([40.0, 14.0]), exponent=np.array([0.5, 1.0]))
    assert curve(np.array([10.0, 11.0]))[0] == pytest.approx([0.5, 0.25])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"law": "wagnr"}, "Did you mean 'wagner'"),
        ({"min_pressure_m": 30}, "above the minimum"),
        ({"alpha": 1.2}, "alpha <= beta"),
        ({"law": "ddp1", "alpha": 0.9}, "alpha > 1"),
        ({"reference_pressure_m": np.nan}, "finite"),
    ],
)
def test_impossible_curves_are_refused(arguments, message):
    with pytest.raises(SettingsError, match=message):
        DemandCurve(**arguments)


@pytest.mark.parametrize("law", LAWS)
def test_the_share_alone_is_the_share_that_comes_with_the_slope(law):
    curve, pressure_m = DemandCurve(law, 3.0, 31.0), np.random.default_rng(2).uniform(-20, 500, 200)
    assert (curve.share(pressure_m) == curve(pressure_m)[0]).all()
