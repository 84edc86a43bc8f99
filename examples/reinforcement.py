"""Can a policy be learnt from rewards alone, and does it then really work? The cross-entropy method on 256 episodes."""

import gymnasium
import numpy as np

import femctrl as fc
import femctrl.gym  # registers the environment

plant = fc.Plant(diffusion=1, convection="-u^2", reaction="12*u")
initial, period, limit, count = "0.3*sin(pi*x)", 0.02, 2, 256
envs = gymnasium.make_vec(
    "femctrl/BoundaryControl-v0",
    num_envs=count,
    vectorization_mode="vector_entry_point",
    plant=plant,
    initial=initial,
    t_end=0.5,
    period=period,
    limit=limit,
    points=5,
    tolerance=1e-4,
)
print(f"The fixed mesh has degree {envs.trial.degree}, and its error in the trial was {envs.trial.error:.0e}.")


def policy(weights, observed):
    """A weighted sum of the three sensors inside the domain, kept between -1 and 1."""
    return np.tanh((weights * observed[..., 1:-1]).sum(axis=-1, keepdims=True))


def earnings(candidates):
    observed, _ = envs.reset()
    earned, is_over = np.zeros(count), np.zeros(count, bool)
    while not is_over.all():
        observed, rewards, terminated, truncated, _ = envs.step(policy(candidates, observed))
        earned += rewards * ~is_over
        is_over |= terminated | truncated
    return earned


generator, mean, deviation = np.random.default_rng(0), np.zeros(3), np.ones(3)
for _ in range(15):
    candidates = generator.normal(mean, deviation, (count, 3))
    best = candidates[earnings(candidates).argsort()[-count // 8 :]]
    mean, deviation = best.mean(axis=0), best.std(axis=0)

learnt = fc.Sampled(lambda measured: limit * policy(mean, measured(envs.grid)).item(), period)
for name, law in {"No input": None, "The learnt policy": learnt}.items():
    run = fc.simulate(plant, initial, 1, law)
    print(f"{name}: {run.behaviour}. {run.behaviour_message}")
