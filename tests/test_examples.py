"""Every example runs and gives its answer, and so does every block of the manual."""

import re
import runpy
import shutil
from pathlib import Path

import draw
import matplotlib.pyplot as plt
import numpy as np
import pytest
from independent import channel_samples, pin_heat_flux
from known import ROOT

import femctrl as fc

ANSWERS = {
    "basin": r"begins at 2\.0(7|8)",
    "compare_laws": r"(?s)blow-up.*open loop +\| grows +\| blow_up.*0\.91.*on demand +\| decays.*1\.0(3|4)",
    "gmsh_mesh": r"(?s)(152\.0051.*){4}",
    "ode": r"(.* held\n){3}",
    "own_term": rf"with +the term: completed, Phi\(0\) = {24 - 4 * np.pi**2:.4f}",
    "paper": r"(?s)(paper +\w+ +blow_up +t = 0\.00025[56].*){2}effective +closed +comp.*rescue +closed +comp",
    "plugin": r"t = 0\.50",
    "best_input": r"found for 2\.\d+, and none.*\n.*\n.*found for 1\.0[4-7]",
    "plugin_2d": r"t = 0\.20",
    "cavity_flow": r"settles: It nears the steady state with backflow = 0\.15",
    "elastic_beam": r"^decays",
    "cylinder_wake": r"swings by 0\.[1-9]\d* before, and by 0\.00\d+ after",
    "real_loop": r"ideal +decays +completed +1 +(19|20)\.",
    "reinforcement": r"No input: .* still rising.*\nThe learnt policy: decays",
    "shrinking_period": r"continuous loop: Converging.*\n.*mesh: Not converging.*\nfixed period: Converging",
}
LONG = "best_input compare_laws paper reinforcement basin cavity_flow elastic_beam cylinder_wake plugin_2d"
DRAWN_BY_EXAMPLES = {
    "cavity_flow": "runs/cavity_flow/overview.png",
    "elastic_beam": "runs/elastic_beam/overview.png",
    "cylinder_wake": "cylinder_wake.png",
    "paper": "runs/paper.png",
    "compare_laws": "runs/linear/comparison.png",
}
EXAMPLES = [
    pytest.param(path, marks=[pytest.mark.manual] * (path.stem in LONG.split()))
    for path in sorted(ROOT.glob("examples/*.py"))
]
WITH_PYTHON = [
    pytest.param(page, marks=[pytest.mark.manual] * (page.name in ("tutorial.md", "tutorial-part.md")))
    for page in draw.PAGES
    if draw.code(page, "python")
]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, capsys):
    if path.stem == "reinforcement":
        pytest.importorskip("gymnasium")
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(ANSWERS[path.stem], printed), printed
    if path.stem in DRAWN_BY_EXAMPLES:
        assert Path(DRAWN_BY_EXAMPLES[path.stem]).exists()
    if path.stem == "plugin":
        assert_plugin_matches(path, printed)
    if path.stem == "plugin_2d":  # its mesh is coarse, and its flux is that of the gradient
        samples = np.array(re.findall(r"= ([^ ,:\n]+)", printed), dtype=float).reshape(-1, 3)
        assert samples[:3, 1:] == pytest.approx(channel_samples()[:3], rel=0.05)


@pytest.mark.slow
def test_the_channel_follows_a_plain_loop():
    history = fc.Case.read("channel").set({"solve.t_end": 0.07}).run().history
    rows = history["t"].searchsorted(0.02 * np.arange(4) - 1e-12)
    assert np.column_stack([history["V"], history["v"]])[rows] == pytest.approx(channel_samples(), rel=3e-3)


def test_the_pin_rests_where_bessels_series_has_it():
    assert fc.steady(fc.Case.read("pin").set({"mesh.adapt": False})).inputs["v"] == pytest.approx(
        pin_heat_flux(), rel=3e-3
    )


def assert_plugin_matches(path, printed):
    t, V, v = np.array(re.findall(r"= (\S+)", printed), dtype=float).reshape(-1, 3).T
    history = fc.Case.read("counter-sampled").run().history
    assert pytest.approx(np.interp(t, history["t"], history["V"]), rel=1e-3) == V
    assert v == pytest.approx(history["v"][history["t"].searchsorted(t - 1e-12)], rel=1e-3)
    assert len(path.read_text("utf-8").splitlines()) < 40


@pytest.mark.parametrize("page", WITH_PYTHON, ids=lambda path: path.name)
def test_python_blocks(page, tmp_path, capsys):
    """A comment ``# prints: TEXT`` in a block is a claim about its output."""
    code = draw.code(page, "python")
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    (tmp_path / "page.py").write_text(code, "utf-8")
    runpy.run_path(str(tmp_path / "page.py"))
    printed, claims = capsys.readouterr().out, re.findall(r"# prints: (.*?)(?: \.\.\.)?$", code, re.MULTILINE)
    assert claims and all(claim in printed for claim in claims), printed


@pytest.mark.manual
@pytest.mark.parametrize("page", [page for page in draw.PAGES if draw.code(page, "sh")], ids=lambda path: path.name)
def test_commands_run_and_draw_their_pictures(page, tmp_path):
    if "pvbatch" in draw.code(page, "sh") and not (shutil.which("pvbatch") and shutil.which("xvfb-run")):
        pytest.skip("ParaView or Xvfb is not installed")
    draw.run(page, tmp_path, with_examples=False)  # which have their own test
    for shown, made in draw.pictures(page).items():
        assert shown.exists()
        assert made in DRAWN_BY_EXAMPLES.values() or (tmp_path / made).exists()


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: femctrl\.(\w+)", (ROOT / "docs/reference.md").read_text("utf-8"), re.MULTILINE)
    assert set(listed) == {*fc.__all__, "gym"}
