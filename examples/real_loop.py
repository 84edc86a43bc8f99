"""Does a design survive a real loop? Backstepping under delay, noise, saturation and rare updates."""

import femctrl as fc

plant = fc.Plant(diffusion=1, reaction="15*u", actuator="right")
law = fc.Backstepping(plant)
flaws = {
    "ideal": {},
    "delay of 2 samples": {"delay": 2},
    "delay of 10 samples": {"delay": 10},
    "noise 0.01": {"noise": 0.01, "seed": 1},
    "limit 0.5": {"limit": 0.5},
    "trigger 30%": {"trigger": 0.3},
}
controllers = {name: fc.Sampled(law, 0.01, **options) for name, options in flaws.items()}
comparison = fc.compare(plant, "sin(pi*x)", 1.0, controllers, tolerance=1e-4)
print(comparison)
comparison.export("runs/real-loop")
