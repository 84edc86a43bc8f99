"""Every example runs and gives its answer, and so does every block of the manual."""

import re
import runpy
import shutil

import draw
import matplotlib.pyplot as plt
import numpy as np
import pytest
from known import ROOT

ANSWERS = {
    "basin": r"begins at 2\.0(7|8)",
    "compare_laws": r"(?s)blow-up.*open loop +\| grows +\| blow_up.*0\.91.*on demand +\| decays.*1\.0(3|4)",
    "gmsh_mesh": r"(?s)(152\.0051.*){4}",
    "ode": r"(.* held\n){3}",
    "own_term": rf"with +the term: completed, Phi\(0\) = {24 - 4 * np.pi**2:.4f}",
    "paper": r"(?s)(paper +\w+ +blow_up +t = 0\.00025[56].*){2}effective +closed +comp.*rescue +closed +comp",
    "plugin": r"t = 0\.50",
    "plugin_2d": r"(?s)t = 0\.02: .* v = -4\.0.*t = 0\.20: V = .\...e-03",
    "real_loop": r"ideal +decays +completed +1 +(19|20)\.",
    "reinforcement": r"No input: .* still rising.*\nThe learnt policy: decays",
    "shrinking_period": r"continuous loop: Converging.*\n.*mesh: Not converging.*\nfixed period: Converging",
}
EXAMPLES = [
    pytest.param(path, marks=[pytest.mark.manual] * (path.stem in ("compare_laws", "paper", "reinforcement", "basin")))
    for path in sorted(ROOT.glob("examples/*.py"))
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
    if path.stem == "plugin":
        assert_plugin_matches(path, printed)


def assert_plugin_matches(path, printed):
    import femctrl as fc

    t, V, v = np.array(re.findall(r"= (\S+)", printed), dtype=float).reshape(-1, 3).T
    history = fc.Case.read("counter-sampled").run().history
    assert pytest.approx(np.interp(t, history["t"], history["V"]), rel=1e-3) == V
    assert v == pytest.approx(history["v"][history["t"].searchsorted(t - 1e-12)], rel=1e-3)
    assert len(path.read_text("utf-8").splitlines()) < 40


@pytest.mark.parametrize("page", [page for page in draw.PAGES if draw.code(page, "python")], ids=lambda path: path.name)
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
    draw.run(page, tmp_path)
    assert all(shown.exists() and (tmp_path / made).exists() for shown, made in draw.pictures(page).items())


def test_the_reference_has_every_public_name():
    import femctrl

    listed = re.findall(r"^::: femctrl\.(\w+)", (ROOT / "docs/reference.md").read_text("utf-8"), re.MULTILINE)
    assert set(listed) == {*femctrl.__all__, "gym"}
