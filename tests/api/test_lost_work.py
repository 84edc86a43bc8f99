"""What is solved stays, whatever happens afterwards."""

import numpy as np
import pytest
from pytest import approx

import femctrl as fc
from femctrl.analysis import report
from femctrl.cli import main
from femctrl.simulation.past import Smoothed
from femctrl.simulation.simulation import Simulation


def raising(error):
    def function(*_):
        raise error

    return function


def test_ctrl_c_during_the_verdict_keeps_the_run(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(report, "assess", raising(KeyboardInterrupt))
        assert main(["run", "robin", "--out", str(tmp_path)]) == 130
    run = fc.load(tmp_path)
    assert (run.outcome, run.behaviour) == ("completed", "decays")


def test_out_of_memory_is_one_plain_line(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Simulation, "advance", raising(MemoryError))
    assert main(["run", "robin", "--out", str(tmp_path)]) == 1
    assert capsys.readouterr().err.strip() == "femctrl: out of memory; lower mesh.max_unknowns or solve.frames"
    assert "a lack of memory stopped the run" in fc.load(tmp_path).message


def test_resuming_exactly_at_a_delayed_relays_switch():
    plant = fc.Plant(1, left="-u_x = v", right="u_x = 0", outputs={"mean": "integral(u)"})
    run = fc.simulate(plant, 0.5, 0.75, fc.Formula("-sign(delayed(integral(u), 0.25, 0.5))")).resume(1.5)
    assert run.history["mean"][-1] == approx(0, abs=1e-6)  # it falls to −0.25, rises to 0.25, and falls again


@pytest.mark.parametrize(("frequency", "gain"), [(5, 1), (250, 0)])
def test_a_smoothed_past_keeps_slow_waves_and_loses_fast_ones(frequency, gain):
    starts = np.arange(0, 1, 0.005)
    nodes = np.polynomial.chebyshev.chebpts1(9)
    modes = np.polynomial.chebyshev.chebfit(nodes, np.sin(frequency * (starts + 0.0025 * (1 + nodes[:, None]))), 8).T
    times = np.linspace(0.3, 0.7, 17)
    assert Smoothed(starts, 0.005 + 0 * starts, modes, 100)(times) == approx(gain * np.sin(frequency * times), abs=1e-5)
