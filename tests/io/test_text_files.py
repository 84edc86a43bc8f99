import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import X, heat

import femctrl as fc
from femctrl.base import checks
from femctrl.expressions.tables.reading import read_table

TABLES = [
    "0,0\n0.25,-1.5\n1,2e-3\n",
    "x,u\r\n0,0\r\n\r\n0.25, -1.5\r\n,\r\n1,0.002",
    "Measured on 3 May, run 2\n\nx [m]\tu [K]\n0\t0\n0,25\t-1,5\n1\t0,002\n",
    "sep=;\nx;u;\n1;0,002;\n0;0;\n0,25;−1,5;\n",
    '"x","u"\n"0","0"\n"0,25","-1,5"\n"1","0,002"\n',
    "# x u\n  0   0\n  .25 -1.5  # the dip\n  1. 2D-3\n",
    "0 0\r0,25 -1,5\r1 0,002\r",
    "u,x\n0,0\n-1.5,0.25\n0.002,1\n0.002,1\n",
    ",x,u,remark\n0,0,0,first\n1,0.25,-1.5,\n2,1,0.002,\n",
    ";0;0\n;0.25;-1.5\n;1;0.002\n",
    "Run 3 of 4\nx [m] u [K]\n0 0\n0.25 -1.5\n1 0.002\n",
    "2024 results\nx u\n0 0\n0.25 -1.5\n1 0.002\n",
]


@pytest.mark.parametrize("text", TABLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_tables_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "u.csv").write_bytes(text.encode(encoding))
    table = read_table(tmp_path / "u.csv")
    assert (table.x.tolist(), table.u.tolist()) == ([0, 0.25, 1], [0, -1.5, 0.002])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,0\n0,25,1,5\n1,0\n", "line 2 has 4 columns"),
        ("x,u\n0,0\n0,25,1,5\n1,0\n", "line 3 has 4 columns"),
        ("0;1,234\n1;2\n", "line 1: 1,234 may be"),
        ("0;1,5\n0.5;2\n1;0\n", "line 1 has 1,5 but line 2 has 0.5"),
        ("x,u\n0,1\n0.5,nan\n1,0\n", "line 3: 'nan'"),
        ("0,1\n#DIV/0!,2\n1,0\n", "line 2: '#DIV/0!'"),
        ("x,u\n#N/A,2\n0.5,1\n1,0\n", "line 2: '#N/A'"),
        ("0,one\n0.5,1\n1,0\n", "line 1: 'one'"),
        ("0,1\n0.5,\n1,0\n", "line 2: a value is missing"),
        ("0,1\n0.5,1\n0.5,0\n1,0\n", "lines 2 and 3 give two values"),
        ("0,1e999\n1,0\n", "too large"),
        ("0,1\n", "at least two"),
        ("", "no rows"),
        ("\x0b", "no rows"),
        ("PK\x03\x04\x14\x00\x06", "spreadsheet"),
    ],
)
def test_ambiguous_tables_name_the_line(tmp_path, text, cause):
    (tmp_path / "u.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_table(tmp_path / "u.csv")


@settings(max_examples=1000)
@given(st.one_of(st.text('0123456789.,;\t \n\n"-ex u#', max_size=40).map(str.encode), st.binary(max_size=30)))
def test_any_bytes_give_a_table_or_a_message(tmp_path, content):
    (tmp_path / "u.csv").write_bytes(content)
    try:
        table = read_table(tmp_path / "u.csv")
    except ValueError as error:
        assert "u.csv" in str(error)
    else:
        assert (np.diff(table.x) > 0).all() and np.isfinite(table.u).all()


CASE = '[plant]\ndiffusion = 1\ninitial_file = "data/hat.csv"  # ½ m\n\n[solve]\nt_end = 0.05\n'


@pytest.mark.parametrize(
    "content",
    [
        *(CASE.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        CASE.replace("\n", "\r\n").encode(),
        CASE.replace('"data/hat.csv"', r"'data\hat.csv'").encode(),
    ],
)
def test_case_files_as_people_save_them(tmp_path, content):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "hat.csv").write_text("0,0\n0.3,0.21\n1,0\n")
    (tmp_path / "case.toml").write_bytes(content)
    run = fc.Case.read(tmp_path / "case.toml").set({"solve.frames": 2}).run()
    assert run(X) == pytest.approx(heat(lambda k: 2 * np.sin(0.3 * k) / k**2, X, 0.05), abs=1e-6)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("diffusion = 0,5", "line 2.*decimals with a point"),
        ("diffusion = .5", "digit on both sides"),
        ("convection = -u^2", "in quotes"),
        ('initial_file = "C:\\Users\\u.csv"', "paths with /"),
        ("diffusion = nan", "finite"),
        ("diffusion = " + "[" * 5000, "nested too deeply"),
        ("#" * (checks.MAX_CASE_BYTES + 1), "larger than the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_case_files(tmp_path, line, cause):
    (tmp_path / "case.toml").write_text(f"[plant]\n{line}\n")
    with pytest.raises(ValueError, match=cause):
        fc.Case.read(tmp_path / "case.toml")


def test_a_table_must_cover_the_domain(tmp_path):
    (tmp_path / "u.csv").write_text("0,0\n0.5,1\n")
    with pytest.raises(ValueError, match=r"covers x from 0 to 0\.5"):
        fc.Case({"plant.diffusion": 1, "plant.initial_file": tmp_path / "u.csv", "solve.t_end": 1}).run()


def test_curled_quotes_are_named(tmp_path):
    (tmp_path / "case.toml").write_text(CASE.replace('"data/hat.csv"', "“data/hat.csv”"))
    with pytest.raises(ValueError, match="a word processor may have written '“'"):
        fc.Case.read(tmp_path / "case.toml")
