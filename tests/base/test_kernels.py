import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import run_compiled

from femctrl.base import compiler, kernels

CHANGES_OVER = """
import femctrl
from femctrl.base import compiler
compiler._STEPS_TO_LOAD = 50
V = femctrl.Case.read('burgers-layer').run().history['V'][-1]
print(compiler.COMPILER.is_on, V)
"""


def python(*arguments, switch):
    """Away from the project's root, where ``-c`` would import another copy of femctrl, with another Numba cache."""
    options = {"env": os.environ | {"FEMCTRL_NUMBA": switch}, "cwd": Path(__file__).parent, "timeout": 500}
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)


@pytest.mark.compiled
@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_compiled_kernels_give_the_same_runs_and_can_be_interrupted():
    done = python(run_compiled.__file__, switch="1")
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["numba"] and found["raised"] == {"KeyboardInterrupt": 100}
    assert done.stderr.count("compiling with Numba") == len(done.stderr.splitlines()) == found["compiled"]
    solving, compiling, whole = found["seconds"]
    assert solving > 0 and compiling > 0 and solving + compiling <= whole
    for text, (wide, narrow) in found["operations"].items():
        expected = run_compiled.OPERATIONS[text](run_compiled.U)
        assert narrow == pytest.approx(expected, rel=1e-13) and wide == pytest.approx(expected, rel=1e-12), text
    for name, (outcome, *figures) in run_compiled.figures().items():
        # The steps collapse where a solution ceases, so that moment is found to the tolerance and not to rounding.
        rel = 1e-6 if outcome == "no_solution" else 1e-10
        assert found["figures"][name] == [outcome, *(pytest.approx(figure, rel=rel) for figure in figures)], name

    # Now that the kernels are kept, a process that is not told changes over by itself, in the middle of a run.
    done = python("-c", CHANGES_OVER, switch="")
    assert done.returncode == 0, done.stderr
    is_on, V = done.stdout.split()
    assert is_on == "True" and float(V) == pytest.approx(found["figures"]["polynomial flux"][2], rel=1e-6)


@pytest.mark.parametrize("odd", [-7.0, 0.0, 5e-324, -np.inf, np.nan, -np.nan])
def test_the_loops_that_stand_for_numpy_when_compiled(odd):
    table = np.array([[1.0, -3.0, 2.0], [-0.0, odd, -1e-300]])
    np.testing.assert_equal(kernels._largest_in_loops(table), abs(table).max())
    np.testing.assert_equal(kernels._row_max_in_loops(table), table.max(axis=1))
    np.testing.assert_equal(kernels._summed_in_loops(np.array([2, 0, 2]), table[1], 4), [odd, 0, -1e-300, 0])


@pytest.mark.parametrize(("switch", "cause"), [("1", "numba extra"), ("fast", "FEMCTRL_NUMBA")])
def test_the_switch_without_numba_or_with_a_wrong_value(switch, cause, tmp_path):
    without_numba = "import sys; sys.modules['numba'] = None; from femctrl.cli import main; sys.exit(main())"
    done = python("-c", without_numba, "run", "exact-mode", "--out", tmp_path, switch=switch)
    assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr


def test_numba_is_not_loaded_for_short_work():
    script = "import sys, femctrl; femctrl.Case.read('exact-mode').run(); print('numba' in sys.modules)"
    assert python("-c", script, switch="").stdout.strip() == "False"


@pytest.mark.parametrize("switch", ["", "1"])
def test_with_numbas_own_switch_off_the_run_stays_in_numpy(switch, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    done = python("-c", CHANGES_OVER, switch=switch)
    assert done.stdout.startswith("False"), done.stderr


def test_kernels_kept_by_another_version_of_numba_do_not_count(monkeypatch):
    numba = pytest.importorskip("numba")
    before = compiler._fingerprint.__wrapped__()
    monkeypatch.setattr(numba, "__version__", "99.0.0")
    assert compiler._fingerprint.__wrapped__() != before
