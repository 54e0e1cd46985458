import numpy as np
import xarray as xr

from dsketch.compression.simulation import simulate


def test_the_seed_alone_decides_the_flow():
    flow = simulate(size=32, frames=4)
    xr.testing.assert_identical(flow, simulate(size=32, frames=4))
    assert flow.vorticity.shape == (4, 32, 32) and flow.temperature.dtype == np.float32
    assert abs(xr.corr(flow.vorticity, simulate(size=32, frames=4, seed=1).vorticity)) < 0.5


def test_it_behaves_as_two_dimensional_turbulence():
    vorticity = simulate(size=64, frames=40).vorticity.values.astype(float)
    k2 = np.add.outer(*[np.fft.fftfreq(64) ** 2] * 2)
    k2[0, 0] = np.inf
    enstrophy = (vorticity**2).mean(axis=(1, 2))
    energy = (np.abs(np.fft.fft2(vorticity)) ** 2 / k2).sum(axis=(1, 2))
    assert np.abs(vorticity.mean(axis=(1, 2))).max() < 1e-4 * vorticity.std()
    assert (np.diff(enstrophy) < 0).all() and (np.diff(energy) < 0).all()
    assert enstrophy[-1] / enstrophy[0] < 0.7 * energy[-1] / energy[0]  # small scales go first
    assert np.corrcoef(vorticity[0].ravel(), vorticity[-1].ravel())[0, 1] < 0.5
