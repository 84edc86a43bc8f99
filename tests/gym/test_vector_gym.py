"""Many episodes at once, against a closed form and against the adaptive environment."""

import pickle

import gymnasium
import numpy as np
import pytest
from scipy.interpolate import interp1d

import femctrl as fc
from femctrl.gym.single import BoundaryControlEnv
from femctrl.gym.vector import BoundaryControlVectorEnv

ROD = {"plant": fc.Plant(1, reaction="2*u"), "initial": "sin(pi*x)", "t_end": 0.1, "period": 0.05}


def made(mode="vector_entry_point", num_envs=2, **arguments):
    return gymnasium.make_vec("femctrl/BoundaryControl-v0", num_envs, mode, **ROD | {"tolerance": 1e-4} | arguments)


def test_a_step_meets_the_fourier_series():
    envs, inputs, k = made(num_envs=3), np.array([[-1], [0], [0.5]]), np.pi * np.arange(1, 40)[:, None]
    envs.reset()
    observed, rewards, *_ = envs.step(inputs)
    modes = np.exp((2 - k**2) * 0.05) * np.sin(k * envs.grid)
    response = np.sin(2**0.5 * (1 - envs.grid)) / np.sin(2**0.5) - (2 * k / (k**2 - 2) * modes).sum(axis=0)
    assert observed == pytest.approx(modes[0] + inputs * response, abs=1e-4) and envs.trial.error <= 1e-4
    assert rewards[1] == pytest.approx(-0.05 * np.exp(0.1 * (2 - np.pi**2)) / 2, rel=1e-4)


FED = {"diffusion": 0.1, "reaction": "u^2 - w", "left": "w_x = 0", "right": "w_x = 0", "initial": "cos(pi*x)"}


@pytest.mark.parametrize(
    "plant",
    [
        fc.Plant(1, "-u^2", "2*u", outputs={"far": "at(u, 0.7)"}),
        fc.Plant(1, capacity=2, left="u = p^3", right="u_x = q - u^4", inputs=["p", "q"]),
        fc.Plant(1, left="-u_x = s", fields={"w": FED}, states={"s": {"rate": "v - s", "initial": "integral(u^2)"}}),
    ],
    ids=["burgers", "nonlinear ends", "system"],
)
def test_it_repeats_the_adaptive_environments_through_their_resets(plant):
    native, adaptive = made(plant=plant, spread=0.4), made("sync", plant=plant, spread=0.4, tolerance=1e-6)
    assert isinstance(native, BoundaryControlVectorEnv) and native.observation_space == adaptive.observation_space
    assert native.reset(seed=7)[0] == pytest.approx(adaptive.reset(seed=7)[0], abs=1e-4)
    for actions in np.random.default_rng(1).uniform(-1.2, 1.2, (4, *native.action_space.shape)):
        (*found, info), (*expected, expected_info) = native.step(actions), adaptive.step(actions)
        assert found[0] == pytest.approx(expected[0], abs=2e-4) and found[1] == pytest.approx(expected[1], rel=2e-4)
        assert np.array_equal(found[2:], expected[2:]) and info.keys() == expected_info.keys()
        assert (
            info["t"] == pytest.approx(expected_info["t"]) and info["outputs"].keys() == expected_info["outputs"].keys()
        )
        assert info["phi"] == pytest.approx(expected_info["phi"], rel=1e-2)


def test_a_blow_up_disturbs_no_other_episode():
    """A flat state obeys u′ = v u², which from 1 gives 1 / (1 − v t)."""
    plant = fc.Plant(1, reaction="v*u^2", left="u_x = 0", right="u_x = 0")
    envs, actions = made(plant=plant, initial=1, t_end=3, period=0.3), np.array([[1.0], [-1.0]])
    envs.reset()
    with pytest.warns(UserWarning, match="the most that the trial covered"):
        steps = [envs.step(actions) for _ in range(5)]
    observed, rewards, terminated, *_ = map(np.array, zip(*steps, strict=True))
    assert np.argwhere(terminated).tolist() == [[3, 0]] and np.isfinite(observed).all()
    assert rewards[3, 0] < -1e6 and rewards[4, 0] == 0 and observed[4, 0] == pytest.approx(1)
    assert observed[:, 1, 0] == pytest.approx(1 / (1 + 0.3 * np.arange(1, 6)), abs=1e-4)


def test_it_warns_beyond_the_time_of_the_trial_if_the_plant_changes():
    envs = made(plant=fc.Plant(1, reaction="-t*u"), trial_periods=1)
    envs.reset()
    envs.step(np.zeros((2, 1)))
    with pytest.warns(UserWarning, match="only t ≤ 0.05"):
        envs.step(np.zeros((2, 1)))


def test_some_episodes_are_reset_and_a_copy_goes_on():
    envs, actions = made(), np.ones((2, 1))
    first, _ = envs.reset(seed=[1, 2])
    later = envs.step(actions)[0]
    observed, info = envs.reset(options={"reset_mask": np.array([True, False])})
    assert np.array_equal(observed, [first[0], later[1]]) and info["_V"].tolist() == [True, False]
    copy = pickle.loads(pickle.dumps(envs))
    assert copy.step(actions)[3].tolist() == [False, True] == envs.step(actions)[3].tolist()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"plant": fc.Plant(0, "-u", left="u = v")}, "transport or waves"),
        ({"plant": fc.Plant(1, left="u = delayed(v, 0.01)")}, "delays"),
        ({"plant": fc.Plant(1, events={"hot": {"when": "V > 1", "stop": True}})}, "plant.events"),
        ({"plant": fc.Plant(1, reaction="1e3*u^3")}, "within its first period"),
        pytest.param(
            {"plant": fc.Plant(1e-4, "-u^2/2"), "initial": "9*sin(2*pi*x)"}, "none met", marks=pytest.mark.slow
        ),
    ],
)
def test_what_it_cannot_hold_is_refused(changes, cause):
    with pytest.raises(ValueError, match=f"a fixed mesh cannot hold this plant: .*{cause}"):
        made(**changes)


def test_bad_calls():
    envs = made()
    with pytest.raises(gymnasium.error.ResetNeeded):
        envs.step(np.zeros((2, 1)))
    envs.reset()
    for actions, cause in ((np.zeros((3, 1)), "shape"), ([[0], [np.nan]], "episode 1")):
        with pytest.raises(ValueError, match=cause):
            envs.step(actions)
    with pytest.raises(ValueError, match="degree is no option"):
        BoundaryControlVectorEnv(2, **ROD, degree=3)


@pytest.mark.parametrize("settings", [{}, {"tolerance": 1e-3, "degree": 3}])
def test_without_a_mode_the_adaptive_solvers_settings_still_give_it(settings):
    envs = gymnasium.make_vec("femctrl/BoundaryControl-v0", 2, **ROD, **settings)
    envs.reset()
    envs.step(np.zeros((2, 1)))
    assert [run.t_final for run in envs.call("result")] == [0.05, 0.05]


def test_a_function_that_ends_with_the_episode_costs_nothing():
    ramp = interp1d([0, 0.11], [0, 0.11])
    plant = fc.Plant(1, reaction=lambda u, t: ramp(t), left="u_x = v", right="u_x = 0")
    envs = made(plant=plant, initial=1)
    envs.reset()
    assert envs.step(np.zeros((2, 1)))[0] == pytest.approx(1 + 0.05**2 / 2, rel=1e-6)


def test_a_limit_of_steps_keeps_the_fixed_mesh_and_a_range_maps_the_actions():
    plant = fc.Plant(1, reaction="v", left="u_x = 0", right="u_x = 0")
    keys = {"plant": plant, "initial": 1, "t_end": 1, "period": 0.1, "tolerance": 1e-4, "limit": [0, 4]}
    envs = gymnasium.make_vec("femctrl/BoundaryControl-v0", 2, max_episode_steps=1, **keys)
    envs.reset(seed=0)
    observations, _, _, truncated, _ = envs.step([[-1], [0.5]])
    assert isinstance(envs.unwrapped, BoundaryControlVectorEnv) and truncated.all()
    assert observations[:, 0] == pytest.approx([1, 1.3])


def test_pictures_are_refused_with_the_error_that_stable_baselines_expects():
    with pytest.raises(TypeError, match="render_mode"):
        BoundaryControlEnv(fc.Plant(1), 0, 1, 0.1, render_mode="rgb_array")
