"""Every driver on the host, on the path of a GPU, and on that of a TPU."""

import functools

import driver_cases
import jax
import numpy as np
import pytest
from driver_cases import DRIVERS, RAYLEIGH, accelerator, assert_lowers, matrices

import jaxmom as jm
from jaxmom.comparison.compiling import compilations

PLATFORMS = {"cuda": np.float64, "tpu": np.float32}
QUICK = {("cuda", "solve_batch"), ("cuda", "conic"), ("tpu", "solve"), ("tpu", "value_function")}

each_driver = pytest.mark.parametrize("driver", DRIVERS)
each_case = pytest.mark.parametrize(
    ("platform", "driver"),
    [
        pytest.param(p, d, marks=[] if (p, d.__name__) in QUICK else pytest.mark.slow)
        for p in PLATFORMS
        for d in DRIVERS
    ],
)


@functools.cache
def on_the_path_of(platform, driver):
    """The answer, and the keys of the programs that the device ran."""
    with accelerator(PLATFORMS[platform]) as (device, keys):
        answer = driver(device)
    return answer, [key for key in keys if key[0].dtype == PLATFORMS[platform]]


def assert_right(answer):
    assert np.all(answer.bound <= answer.truth)
    np.testing.assert_allclose(answer.bound, answer.truth, 0, answer.slack)
    assert answer.is_settled


@each_driver
def test_the_host_compiles_nothing(fresh_shapes, tune, driver):
    tune(compilation=-1, full_compilation=-1)  # even where that would be free
    with compilations() as spans:
        answer = driver("host")
    assert_right(answer)
    assert answer.device == "host" and not spans


@each_driver
def test_a_small_first_solve_stays_on_the_host_beside_a_gpu(fresh_shapes, monkeypatch, driver):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with compilations() as spans:
        answer = driver(None)
    assert_right(answer)
    assert answer.device == "host" and not spans


@each_case
def test_a_device_agrees_with_the_host(platform, driver):
    answer, keys = on_the_path_of(platform, driver)
    assert_right(answer)
    np.testing.assert_allclose(answer.bound, driver("host").bound, 0, answer.slack)
    assert answer.device == "cpu:0" and keys


@each_case
def test_each_program_lowers_with_exact_products_and_no_callback(platform, driver):
    _, keys = on_the_path_of(platform, driver)
    assert keys
    for key in keys:
        assert_lowers(key, platform)


def test_interior_point_steps_stay_on_the_host_without_float64(no_float64):
    answer = driver_cases.value_function(jax.devices()[0])
    assert_right(answer)
    assert answer.device == "host"


def test_41_rows_are_padded_to_64():
    _, keys = on_the_path_of("cuda", driver_cases.solve_batch)
    assert {key[0].width for key in keys} == {64}


@pytest.mark.slow
@each_driver
@pytest.mark.parametrize("error", [1e-6, 1e-2])
def test_an_inexact_eigh_in_float32_lifts_no_bound(driver, error):
    with accelerator(np.float32, error) as (device, _):
        answer = driver(device)
    assert np.all(answer.bound <= answer.truth) and answer.device == "cpu:0"
    if error <= 1e-6:
        assert_right(answer)


@pytest.mark.slow
def test_an_inexact_eigh_in_float64_lifts_no_bound():
    with accelerator(np.float64, 1e-4) as (device, _):
        answer = driver_cases.value_function(device)
    assert np.all(answer.bound <= answer.truth) and np.isfinite(answer.bound).all()


@pytest.mark.slow
def test_a_solver_certifies_with_an_inexact_eigh():
    """A bound is reported as at most the value, so this looks at the one in the state."""
    table = matrices(64)[0]["q"].astype(np.float32)
    truth = np.linalg.eigvalsh(table.astype(float) + table.mT)[:, 0] / 2
    with accelerator(np.float32, 1e-6):
        found = jax.device_get(jax.vmap(jm.Solver(RAYLEIGH, max_iterations=200))({"q": table}))
    assert (found.state.bound <= truth).all() and found.certified.all()


@each_driver
@pytest.mark.parametrize("device", ["gpu", 0, [], ["host"], np.zeros(2)], ids=repr)
def test_a_bad_device_is_named(driver, device):
    with pytest.raises(jm.InputError, match=r'device is None, "host", a jax\.Device or a list'):
        driver(device)
