"""The compiled density against Eq. 13 written out, and against the Stan program."""

import os
import subprocess
import sys

import numpy as np
import pytest
import stanli

from bidsapp.methods.errors import MethodError
from bidsapp.methods.registration import Settings, _stan, register, stan_program
from bidsapp.methods.registration._geometry import constrain
from tests.methods.registration.scenes import QUICK, as_matrix, scene


def positions(target, count):
    mode, root = target.approximate()
    rng = np.random.default_rng(0)
    near = [mode + root @ rng.standard_normal(len(mode)) for _ in range(count)]
    far = mode + rng.normal(0, 0.3, len(mode))
    far[0] += 40  # part of the region leaves the surface
    return [*near, far]


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3])
def test_density_and_gradient_are_those_of_the_stan_program(count):
    target = scene(count).target()
    program = stanli.Model(stan_code=stan_program(), data=_stan.stan_data(target))
    for q in positions(target, 2):
        (ours, slope), (theirs, their_slope) = target.density(q), program.log_prob_grad(q)
        assert ours == pytest.approx(theirs, rel=1e-9)
        np.testing.assert_allclose(slope, their_slope, rtol=1e-7, atol=1e-6)


@pytest.mark.slow
def test_density_is_equation_13():
    target = scene().target()
    q = positions(target, 1)[0]
    values, total = constrain(q, 2), 0.0
    for i, side in enumerate(target.model.sides):
        own = values[6 * i : 6 * i + 6]
        linear = as_matrix(own[:5], np.zeros(2))[:2, :2]
        moved = side.points @ (linear if i else linear.T) + own[:2]
        centre = side.points @ side.prior[:2, :2].T + side.prior[:2, 2]
        for_t, for_b = side.weights(*target.lambdas[2 * i : 2 * i + 2])
        total += np.sum((side.values - own[5] * side.other.read(moved)[0]) ** 2)
        total += for_t * np.sum((moved - centre) ** 2) + for_b * (np.log(own[5]) - side.log_b) ** 2
    phi, angles = values[-1], values[[4, 10]]
    expected = -(target.model.count + 14) * np.log(phi) - total / (2 * phi**2)
    jacobian = np.log(values[[2, 3, 8, 9, 12]]).sum() + np.log(np.pi / 4 - angles**2 / np.pi).sum()
    assert target.density(q)[0] == pytest.approx(expected + jacobian, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e5, -1e5])
def test_wild_parameters_have_no_density(value):
    assert scene().target().density(np.full(13, value))[0] == -np.inf


@pytest.mark.slow
def test_fresh_and_cached_code_give_the_same_bits(tmp_path):
    target = scene(3).target()
    np.savez(tmp_path / "in.npz", target.data, positions(target, 3))
    script = f"""
import numpy as np
from bidsapp.methods.registration._kernels import log_density
data, places = np.load("in.npz").values()
slope, residuals = np.empty(places.shape[1]), np.empty({target.model.count})
print([(log_density(data, q, slope, residuals), slope.tolist()) for q in places])
"""
    place = {"cwd": tmp_path, "env": {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}}
    fresh, cached = (subprocess.check_output([sys.executable, "-c", script], **place) for _ in "12")
    assert any(tmp_path.rglob("*log_density*.nbc"))
    assert fresh == cached


def test_without_cmdstan_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cmdstanpy", None)
    _stan.compiled_program.cache_clear()
    with pytest.raises(MethodError, match="install_cmdstan"):
        register(*scene().arguments, Settings(sampler="cmdstan"))


@pytest.mark.parametrize("posterior", ["anatomical", "calibrated"])
def test_cmdstan_gives_the_same_posterior(tmp_path, monkeypatch, posterior):
    try:
        pytest.importorskip("cmdstanpy").cmdstan_path()
    except ValueError:
        pytest.skip("CmdStan is not installed; set CMDSTAN to its folder")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    place = scene(noise=0.1)
    chosen = {**QUICK, "posterior": posterior}
    fits = [
        register(*place.arguments, Settings(**chosen, sampler=name, chains=3, draws=400))
        for name in ("builtin", "cmdstan")
    ]
    ours, theirs = (fit.gibbs_draws.reshape(-1, len(fit.names)) for fit in fits)
    assert fits[1].fit.rhat < 1.05
    # Four Monte Carlo errors of the difference, for about 1,000 and 400 effective draws.
    assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.18 * ours.std(axis=0)).all()
    np.testing.assert_allclose(theirs.std(axis=0), ours.std(axis=0), rtol=0.2)
