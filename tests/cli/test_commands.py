import csv
import json
import signal
import subprocess
import sys
import time
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from femctrl.api import keys
from femctrl.cli import main

COMMAND = [sys.executable, "-m", "femctrl"]
SHORT = ["--set", "solve.frames=3", "--set", "solve.t_end=0.002"]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_compare_and_a_later_run_without_it(tmp_path, capsys):
    out = tmp_path / "runs" / "rescue"
    assert main(["run", "rescue", "--compare", *SHORT]) == 0
    assert (summary(out)["outcome"], summary(out / "open-loop")["outcome"]) == ("completed", "blow_up")
    assert summary(out)["format"] == 5 and summary(out)["case"]["controller"]["branch"] == "auto"
    assert float(rows(out / "history.csv")[-1]["V"]) == pytest.approx(15336.9995, rel=1e-7)
    assert "blow_up" in capsys.readouterr().out
    assert main(["run", "rescue", *SHORT]) == 0
    expected = "fields.npz frames history.csv open-loop overview.png solution.pvd spacetime.vtu summary.json view.py"
    assert sorted(path.name for path in out.iterdir()) == [".femctrl.json", *expected.split()]


@pytest.mark.parametrize(("arguments", "status"), [(["no-start"], 0), (["rescue", "--set", "solve.max_steps=5"], 1)])
def test_exit_status(arguments, status, tmp_path):
    assert main(["run", *arguments, "--out", "out"]) == status
    assert (tmp_path / "out" / "overview.png").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run rescu", "did you mean 'rescue'"),
        ("run rescue --set plant.difusion=1", "did you mean 'plant.diffusion'"),
        ("run rescue --set plant.diffusion=-1", "positive"),
        ("run rescue --set plant.initial=1/x", "not finite"),
        ("run rescue --set controller.alpha=-V", "class K"),
        ("run rescue --set plant.convection=-u", "actuator = 'right'"),
        ("run rescue --set mesh.file=absent.msh", "cannot read"),
        ("run rescue --set nonsense", "section.key=value"),
        ("cases rescu", "did you mean"),
        ("converge exact-mode --levels 1", "levels"),
        ("sweep rescue --vary plant.diffusion=1 --jobs 0", "--jobs"),
        ("threshold basin --low 0.1 --high 0.2", "no threshold"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(arguments, cause, tmp_path, capsys):
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not list(tmp_path.iterdir())


def test_cases(capsys):
    assert main(["cases"]) == 0
    assert "rescue " in capsys.readouterr().out
    assert main(["cases", "rescue", "--set", "solve.times=1,2", "--set", "controller.sample_period=none"]) == 0
    printed = tomllib.loads(capsys.readouterr().out)
    assert printed["solve"]["times"] == [1, 2] and printed["controller"] == {"law": "universal", "on_demand": True}


def test_converge(tmp_path):
    options = "--by mesh --levels 4 --set mesh.elements=4 --set mesh.degree=2 --out out"
    assert main(["converge", "exact-mode", *options.split()]) == 0
    last = rows(tmp_path / "out" / "convergence.csv")[-1]
    assert float(last["order_v"]) == pytest.approx(4, abs=0.05) and 5e-8 < float(last["error_v"]) < 2e-7


def test_vary_keeps_bracketed_commas(tmp_path):
    assert main(["sweep", "rescue", *SHORT, "--vary", "plant.reaction=max(u, 0),0", "--out", "out"]) == 0
    assert [row["plant.reaction"] for row in rows(tmp_path / "out" / "sweep.csv")] == ["max(u, 0)", "0"]


def test_help_loads_no_numerics():
    done = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True)
    assert "threshold" in done.stdout and "numpy" not in done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_run_leaves_its_history(name, tmp_path):
    journal = tmp_path / "out" / "history.incomplete.csv"
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    command = [*COMMAND, "run", "paper", "--out", "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, preexec_fn=restore) as child:
        while child.poll() is None and not (journal.exists() and len(rows(journal)) > 3):
            time.sleep(0.05)
        child.send_signal(getattr(signal, name))
        assert b"Traceback" not in child.communicate()[1]
    if name != "SIGKILL":
        assert child.returncode == 130 and summary(tmp_path / "out")["complete"] is False
        journal = journal.with_name("history.csv")
    assert float(rows(journal)[0]["V"]) == pytest.approx(67500) and len(rows(journal)) > 3


@pytest.mark.slow
def test_a_disk_that_fills_during_the_run(tmp_path):
    resource = pytest.importorskip("resource")
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))  # noqa: E731
    done = subprocess.run([*COMMAND, "run", "rescue", "--out", "out"], capture_output=True, text=True, preexec_fn=limit)
    assert done.returncode == 1 and "history.incomplete.csv" in done.stderr and "Traceback" not in done.stderr
    kept = rows(tmp_path / "out" / "history.incomplete.csv")
    assert len(kept) > 20 and all(value for row in kept for value in row.values())


def test_progress_shows_on_a_terminal_only(monkeypatch, capsys):
    main(["run", "no-start"])
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    main(["run", "rescue", *SHORT])
    assert "%|" in capsys.readouterr().err


NUMBERS = ["0", "-1", "2", "0.5", "1e-300", "1e300", "nan", "inf"]
VALUES = [*NUMBERS, "true", "[]", "[1,2]", "[[1]]", "{a=1}", "1979-05-27", *"uxtVé", "1/u", "u^9", "lqr", "right"]


@settings(max_examples=60)
@given(st.lists(st.tuples(st.sampled_from(sorted(keys.KEYS)), st.sampled_from(VALUES)), min_size=1, max_size=2))
@pytest.mark.slow
def test_no_value_gives_a_traceback_or_a_nan(tmp_path, changes):
    base = ["solve.t_end=0.08", "solve.frames=2", "solve.tolerance=1e-3"]
    options = [f"--set={text}" for text in (*base, *map("=".join, changes), "solve.max_steps=100")]
    status = main(["run", "basin", "--out", "out", *options])
    assert status in (0, 1, 2)
    if status < 2:
        assert "nan" not in (tmp_path / "out" / "history.csv").read_text()
