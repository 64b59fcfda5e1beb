import numpy as np
import pytest
import skrf
from numpy.testing import assert_allclose

from labctl.analysis import fixtures, networks
from support.multiports import FREQUENCY, device


@pytest.mark.parametrize("ports", [1, 2, 3, 4])
def test_conversions_agree_with_scikit_rf_for_complex_impedances(ports):
    s = device(ports)
    z0 = np.linspace(40 - 9j, 60 + 4j, FREQUENCY.size)[:, None] + 7 * np.arange(ports)
    z = skrf.network.s2z(s, z0, s_def="pseudo")
    assert_allclose(networks.s_to_z(s, z0), z)
    assert_allclose(networks.s_to_y(s, z0), np.linalg.inv(z))
    assert_allclose(networks.renormalize(s, z0, 50), skrf.network.z2s(z, 50, s_def="pseudo"))


def test_cascading_agrees_with_scikit_rf():
    blocks = [device(2, seed) for seed in range(3)]
    a, b, c = (skrf.Network(f=FREQUENCY, f_unit="Hz", s=s) for s in blocks)
    assert_allclose(networks.cascade(*blocks), (a**b**c).s)
    assert_allclose(networks.s_to_t(a.s), a.t)
    assert_allclose(networks.t_to_s(a.t), a.s)


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_a_bad_matrix_spoils_only_itself(size):
    inverses = networks.inverse(np.array([2, 0, np.nan])[:, None, None] * np.eye(size, dtype=complex))
    assert_allclose(inverses[0], np.eye(size) / 2)
    assert np.isnan(inverses[1:]).all()


@pytest.mark.parametrize("shape", [(1,), (9000,), (3, 5000), (2, 7, 900), (3, 0, 4), (0,)])
def test_pieces_cover_a_stack_once(shape):
    seen = np.zeros(shape, int)
    for piece in networks.pieces(shape):
        seen[piece] += 1
    assert (seen == 1).all()


@pytest.mark.parametrize("ports", [2, 3])
def test_gain_is_the_largest_singular_value(ports):
    s = np.random.default_rng(1).normal(0, 0.8 / ports, (3, 2000, ports, ports, 2)).view(complex)[..., 0]
    expected = np.linalg.svd(s, compute_uv=False)[..., 0] > 1.05
    assert 0.1 < expected.mean() < 0.9
    assert (fixtures.has_gain(s, 0.05) == expected).all()
    assert not fixtures.has_gain(s * np.nan, 0.05).any()
