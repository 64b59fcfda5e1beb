import numpy as np
import pytest
import skrf
from numpy.testing import assert_allclose

from labctl.analysis import networks
from support.multiports import FREQUENCY, device


@pytest.mark.parametrize("ports", [1, 2, 3, 4])
def test_conversions_agree_with_scikit_rf_for_complex_impedances(ports):
    s = device(ports)
    z0 = np.linspace(40 - 9j, 60 + 4j, FREQUENCY.size)[:, None] + 7 * np.arange(ports)
    z = skrf.network.s2z(s, z0, s_def="pseudo")
    assert_allclose(networks.s_to_z(s, z0), z)
    assert_allclose(networks.s_to_y(s, z0), np.linalg.inv(z))
    assert_allclose(networks.z_to_s(z, z0), s)
    assert_allclose(networks.y_to_s(np.linalg.inv(z), z0), s)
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
