"""Gymnasium environments. Needs the extra ``femctrl[gym]``."""

try:
    import gymnasium
except ImportError as error:
    raise ImportError("femctrl.gym needs Gymnasium: install femctrl with its extra [gym]") from error

from femctrl.gym.single import BoundaryControlEnv
from femctrl.gym.vector import BoundaryControlVectorEnv

__all__ = ["BoundaryControlEnv", "BoundaryControlVectorEnv"]

gymnasium.register(
    "femctrl/BoundaryControl-v0",
    "femctrl.gym:BoundaryControlEnv",
    vector_entry_point="femctrl.gym.vector:vector_environment",
)
