import copy
import pickle

import numpy as np
import pytest

import femctrl as fc

gymnasium = pytest.importorskip("gymnasium")

from gymnasium.utils.env_checker import check_env  # noqa: E402

from femctrl.gym.single import BoundaryControlEnv  # noqa: E402

OPTIONS = {"initial": "sin(pi*x)", "t_end": 0.3, "period": 0.1}


@pytest.mark.filterwarnings("error::UserWarning")
def test_gymnasiums_checker():
    env = gymnasium.make("femctrl/BoundaryControl-v0", plant=fc.Plant(1, "u", "12*u"), spread=0.1, **OPTIONS)
    check_env(env.unwrapped)
    assert not np.array_equal(env.reset(seed=1)[0], env.reset(seed=2)[0])


def test_an_episode_of_the_heat_equation():
    env = BoundaryControlEnv(fc.Plant(1), **OPTIONS)
    env.reset()
    for k in (1, 2, 3):
        observation, reward, terminated, truncated, _ = env.step(np.zeros(1))
        size = np.exp(-0.1 * k * np.pi**2)
        assert observation == pytest.approx(size * np.sin(np.pi * env.grid), abs=1e-6)
        assert (reward, terminated, truncated) == (pytest.approx(-0.05 * size**2), False, k == 3)


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_vector_wrappers(mode):
    options = {"plant": fc.Plant(1, left="u_x = 0", right="u_x = v"), "points": 201} | OPTIONS
    envs = gymnasium.make_vec("femctrl/BoundaryControl-v0", 2, mode, **options)
    envs.reset(seed=0)
    observations = envs.step(np.array([[1.0], [-0.5]], np.float32))[0]
    envs.close()
    assert np.trapezoid(observations, dx=0.005) == pytest.approx(2 / np.pi + np.array([0.1, -0.05]), abs=1e-5)


def test_blow_up_terminates():
    env = BoundaryControlEnv(fc.Plant(1, 0, "50*u^3"), **OPTIONS, blow_up=100)
    env.reset()
    observation, _, terminated, truncated, _ = env.step(np.zeros(1))
    assert terminated and not truncated and observation in env.observation_space


def test_render_mode_none_and_single_precision():
    plant = fc.Plant(1, states={"s": {"rate": "v", "initial": 1}})
    env = gymnasium.make("femctrl/BoundaryControl-v0", plant=plant, render_mode=None, **OPTIONS)
    env = gymnasium.wrappers.DtypeObservation(env, np.float32)
    assert env.reset()[0] in env.observation_space and np.isfinite(env.observation_space.high).all()


def cubic(u):
    return u - u**3


@pytest.mark.parametrize("reaction", ["u - u^3 + sin(t)*(x < 0.5)", cubic])
def test_a_stepped_environment_is_pickled_and_goes_on_alike(reaction):
    env = BoundaryControlEnv(fc.Plant(1, "u^2", reaction, outputs={"y": "integral(sqrt(x)*u)"}), **OPTIONS)
    env.reset()
    env.step(np.ones(1))
    copies = pickle.loads(pickle.dumps(env)), copy.deepcopy(env)
    expected = env.step(-np.ones(1))[0]
    for each in copies:
        assert each.step(-np.ones(1))[0] == pytest.approx(expected, abs=1e-12)
        assert each.result().history["t"] == pytest.approx(env.result().history["t"])
