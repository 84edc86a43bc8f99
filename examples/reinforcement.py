"""How do I put a plant behind Gymnasium's interface? Two fixed policies, and what they earn."""

import numpy as np

import femctrl as fc
from femctrl.gym import BoundaryControlEnv

plant = fc.Plant(diffusion=1, reaction="15*u")
env = BoundaryControlEnv(plant, "sin(pi*x)", t_end=0.5, period=0.02, limit=5, tolerance=1e-4)
gain = fc.Backstepping(plant).gain(env.grid)

policies = {"no input": lambda u: 0.0, "backstepping": lambda u: np.trapezoid(gain * u, env.grid) / 5}
for name, policy in policies.items():
    (observation, _), earned, over = env.reset(seed=0), 0.0, False
    while not over:
        observation, reward, terminated, truncated, _ = env.step(np.array([policy(observation)]))
        earned, over = earned + reward, terminated or truncated
    print(f"{name:13} earns {earned:.3f}")
