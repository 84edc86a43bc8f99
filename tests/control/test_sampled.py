from dataclasses import replace

import numpy as np
import pytest
import skfem
from known import X, at, unit_step

import femctrl as fc

HEAT = fc.Plant(1)


def zero_state(elements=4):
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, elements + 1)), skfem.ElementLineP2())
    return fc.measure(HEAT, basis, basis.zeros())


def outputs(wanted, phi=None, **options):
    hold = fc.Sampled(lambda m: wanted[int(m.t)], 1, **options).start()
    return [hold(replace(zero_state(), t=k, phi=phi[k] if phi else 1)) for k in range(len(wanted))]


def test_options_compose():
    assert outputs([1, 2, 3, 4], delay=2) == [0, 0, 1, 2]
    assert outputs([1, -5, 3], limit=2) == [1, -2, 2]
    assert outputs([1, 1.1, 1.19, 1.3, 0], trigger=0.2) == [1, 1, 1, 1.3, 0]
    everything = {"on_demand": True, "limit": 2, "trigger": 0.2, "delay": 1}
    assert outputs([9, 1.9, 1, 1, 1], phi=[1, 1, -1, 1, 1], **everything) == [0, 2, 2, 0, 1]


def test_noise_is_seeded_has_its_size_and_ignores_the_mesh():
    def draws(seed, state, law=lambda m: m(0.5)):
        hold = fc.Sampled(law, 1, noise=0.3, seed=seed).start()
        return [hold(state) for _ in range(400)]

    first = draws(1, zero_state())
    assert np.std(first) == pytest.approx(0.3, rel=0.12)
    assert first != draws(2, zero_state())
    assert draws(1, zero_state(7), lambda m: m.phi) == pytest.approx(draws(1, zero_state(50), lambda m: m.phi))


def test_memory_must_be_started():
    with pytest.raises(ValueError, match="start"):
        fc.Sampled(lambda m: 1, 1, delay=1)(zero_state())


def test_a_delayed_hold_against_step_responses():
    law = fc.Sampled(lambda m: 1 + 10 * m.t, 0.1, delay=1)
    for _ in range(2):  # the same object serves a second run
        run = fc.simulate(HEAT, 0, 0.3, law, tolerance=1e-7)
        assert run(X) == pytest.approx(unit_step(X, 0.2) + unit_step(X, 0.1), abs=1e-6)
        assert [at(run, t, "v") for t in (0, 0.1, 0.2, 0.3)] == pytest.approx([0, 1, 2, 3])
        assert (run.updates, run.peak_input, run.effort) == pytest.approx((2, 2, 0.5))
