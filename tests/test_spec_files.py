"""Problem files and CSV tables, as editors and spreadsheets save them."""

import contextlib
import random
from pathlib import Path

import pytest

from mhsolve.errors import ProblemError
from mhsolve.spec.loader import load, reload

SAMPLE = Path(__file__).parents[1] / "problems" / "moving-support.toml"
TEXT = "# Économie\n" + SAMPLE.read_text(encoding="utf-8")
TABLE = [[0.4, 0.4, 0.2], [0.0, 0.5, 0.5]]


@pytest.fixture
def from_bytes(tmp_path):
    def read(data):
        (tmp_path / "p.toml").write_bytes(data)
        return load(tmp_path / "p.toml")

    return read


@pytest.fixture
def from_csv(tmp_path):
    def read(text, **grids):
        (tmp_path / "p.toml").write_text(TEXT, encoding="utf-8")
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        overrides = {f"grids.{name.replace('_', '.')}": grid for name, grid in grids.items()}
        return load(tmp_path / "p.toml", {"technology.table": "t.csv", **overrides})

    return read


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_encodings_and_line_ends(from_bytes, encoding, end):
    problem = from_bytes(TEXT.replace("\n", end).encode(encoding))
    assert (problem.document, problem.warnings) == (load(SAMPLE).document, ())


def test_a_guess_at_the_code_page_is_owned_up_to(from_bytes):
    problem = from_bytes(TEXT.replace("Shirking", "Négligence").encode("cp1252"))
    assert problem.title.startswith("Négligence")
    assert "Windows-1252" in problem.warnings[0]


def test_pasted_spaces_are_spaces(from_bytes):
    assert from_bytes(TEXT.replace(" = ", "\xa0=\xa0").encode()).choice.size == 37


def test_decimal_commas_that_make_a_valid_list_get_a_warning(from_bytes):
    problem = from_bytes(TEXT.replace("{ min = 0, max = 9, step = 0.25 }", "[0,5, 1,25]").encode())
    assert "4 whole numbers" in problem.warnings[0]


@pytest.mark.parametrize(
    ("data", "says"),
    [
        (b"", "empty"),
        (b"PK\x03\x04", "workbook"),
        (bytes(range(256)), "binary"),
        (b"x = " + b"[" * 5000, "limit"),
        (b"x = " + b"9" * 5000, "limit"),
        (b"output.q = seq(0, 1, by = 0.1)", "this is not a grid"),
        (b"x = 1\nx = 2", "line 2: this name is defined twice"),
        (b"x = { min = 0,\nmax = 1 }", "close on its line"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_unreadable_files(from_bytes, data, says):
    with pytest.raises(ProblemError, match=rf"p\.toml: .*{says}"):
        from_bytes(data)


def test_paths_that_are_not_files():
    with pytest.raises(ProblemError, match="directory"):
        load(SAMPLE.parent)
    with pytest.raises(ProblemError, match=r"no such file.*moving-support\.toml"):
        load(SAMPLE.with_suffix(".tml"))


@pytest.mark.parametrize(
    ("typed", "corrected"),
    [
        ("x = .5", "x = 0.5"),
        ("x = 1.", "x = 1.0"),
        ("x = 1/3", 'x = "1/3"'),
        ("x = 10^-8", 'x = "10^-8"'),
        ("x = 0,5", "x = 0.5"),
        ("x = 5%", "x = 0.05"),
        ("x = c(1, .5)", "x = [1, 0.5]"),
        ("x = np.array([1, 2])", "x = [1, 2]"),
        ("x = True", "x = true"),
        ("x = “q - c”", 'x = "q - c"'),
        ("x = crra(c, 2) - a", 'x = "crra(c, 2) - a"'),
        ("γ = 0.5", '"γ" = 0.5'),
        ("x = 1; % it's .5", "x = 1 # it's .5"),
        ("x = [.1 .9; 1 0]", "x = [[0.1, 0.9], [1, 0]]"),
        ("x = 0:.1:1", "x = { min = 0, max = 1, step = 0.1 }"),
        ("x = { min = .1, max = 1-1e-8, }", 'x = { min = 0.1, max = "1-1e-8" }'),
        (r'x = "C:\Users\t.csv"', r"x = 'C:\Users\t.csv'"),
    ],
)
def test_slips_in_toml_are_shown_corrected(from_bytes, typed, corrected):
    with pytest.raises(ProblemError) as caught:
        from_bytes(f"[parameters]\n{typed}\ny = .25\n".encode())
    found = [(fault.place, " ".join(fault.excerpt.split())) for fault in caught.value.faults]
    assert found == [("line 2", corrected), ("line 3", "y = 0.25")]


@pytest.mark.parametrize(
    "text",
    [
        "0.4,0.4,0.2\n0,0.5,0.5",
        "0,10,20\n0.4,0.4,0.2\n0,0.5,0.5",
        "a,0,10,20\n0,0.4,0.4,0.2\n1,0,0.5,0.5",
        "Table 2, 2024\n\n,low,mid,high\nshirk,.4,.4,.2\n\nwork,0,.5,.5\nSource: Su, 2010",
        "Odds;;;\n;;;\na;0;10;20\n0;0,4;0,4;0,2\n1;0;0,5;0,5\n;;;",
        "sep=;\n0,4;0,4;0,2\n0;0,5;0,5",
        '"0,4","0,4","0,2"\n0,"0,5","0,5"',
        "\tq=0\tq=10\tq=20\na=0\t40%\t40 %\t20%\na=1\t0%\t50%\t50%",
        "# odds\n  0.4  0.4  0.2\n  0    1/2  5E-1",
        '"q1" "q2" "q3"\n"0" 0.4 0.4 0.2\n"1" 0 0.5 0.5',
        ",a,0,10,20\n0,0,0.4,0.4,0.2\n1,1,0,0.5,0.5",
        ",,a\\q,0,10,20,Total\n,,0,0.4,0.4,0.2,1\n,,1,0,0.5,0.5,1",
        "low,mid,high,a\n0.4,0.4,0.2,0\n0,0.5,0.5,1",
        "a,0,10,20,note\n0,0.4,0.4,0.2,lazy\n1,0,0.5,0.5,keen",
        "a,0,10,20\n1,0,0.5,0.5\n0,0.4,0.4,0.2",
        "a=1,0,0.5,0.5\na=0,0.4,0.4,0.2",
        "20,10,0\n0.2,0.4,0.4\n0.5,0.5,0",
        "a,q20,q10,q0\n0,0.2,0.4,0.4\n1,0.5,0.5,0",
        '"","X20","X0","X10"\n"1",0.2,0.4,0.4\n"2",0.5,0,0.5',
        '"V1" "V2" "V3"\n"1" 0.4 0.4 0.2\n"2" 0 0.5 0.5',
        "Odds\nq\\a,1,0\n20,0.5,0.2\n0,0,0.4\n10,0.5,0.4\nSource: Su",
        "id,effort,0,10,20\n1,0,0.4,0.4,0.2\n2,1,0,0.5,0.5",
        "a=1,a=0,q\n0,0.4,0\n0.5,0.4,10\n0.5,0.2,20",
        "a,q,p\n0,0,0.4\n1,0,0\n0,10,0.4\n0,20,0.2\n1,10,0.5\n1,20,0.5",
    ],
)
def test_csv_forms(from_csv, text):
    assert from_csv(text).document["technology"]["table"] == TABLE


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (
            "a,0,10,20\n1,0,0.5,0.5\n1,0.4,0.4,0.2",
            "line 2: the row labelled '1' should be for a = 0",
        ),
        ("a,0,10,20\n1,0.4,0.4,0.2\n2,0,0.5,0.5", "'2' is for no value of a"),
        ("a,0,10,30\n0,0.4,0.4,0.2\n1,0,0.5,0.5", "'30' is for no value of q"),
        ("0.4,0\n0.4,0.5\n0.2,0.5", "looks transposed"),
        ("a,0,10,20\n0,8,8,4\n1,0,7,7", "look like counts"),
        ("high,mid,low\n0.2,0.4,0.4\n0.5,0.5,0", "lowest output"),
        ("0,10,20\n0.4,0.4,0.2", "has 1 row"),
        ("a,q,p\n0,0,0.4\n0,10,0.4\n0,20,0.2\n1,0,0\n1,10,0.5", "has 5 rows"),
        ("40,40,20\n0,50,50\n0,0,100\n10,10,80", "has 4 rows"),
        ("0,10,20\n40,40,20\n0,50,50\n0,0,100", "has 3 rows"),
        ("0.4,0.4,0.2\n0,0.5,0.5\n0,0,1", "has 3 rows"),
        ("0.4,0.4,0.2\n0,n/a,0.5", "line 2: 'n/a' is not a number"),
        ("0.4,?,0.2\n0,0.5,0.5", "line 1: '?' is not a number"),
        ("0.4,0.4,0.2\n,0.5,0.5", "a cell is empty"),
        ("0,4,0,4,0,2\n0,0,5,0,5", "semicolons"),
        ("a,low,mid,high\n0,0.4,0.4,\n1,0.5,0.1,", "'high' has no numbers"),
        ("low,mid,high,effort\n0.4,0.4,0.2,0\n0,0.5,0.5,1", "labels to the left"),
        ("a,20,10,none\n0,0.2,0.4,0.4\n1,0.5,0.5,0", "no value of q"),
        ("40,40,20\n0,50,50", "percentages"),
        ("a,low,mid,high", "no numbers"),
    ],
)
def test_csv_refusals(from_csv, text, says):
    with pytest.raises(ProblemError) as caught:
        from_csv(text)
    assert says in str(caught.value)


def test_csv_rows_must_have_the_input_changing_fastest(from_csv):
    rows = ["0,0,1,0,0", "0,1,0,1,0", "1,0,0,0,1", "1,1,0,0,1"]
    assert from_csv("\n".join(rows), input_k=[0, 1]).technology[0, 1].tolist() == [0, 1, 0]
    named = from_csv("\n".join(["k,a,0,10,20", *rows]), input_k=[0, 1])
    assert named.technology[1, 0].tolist() == [0, 1, 0]
    with pytest.raises(ProblemError, match="changing fastest"):
        from_csv("\n".join([rows[0], rows[2], rows[1], rows[3]]), input_k=[0, 1])


def test_csv_labels_may_be_rounded_or_grouped(from_csv):
    text = 'a,$0,"$1,000","$2,000"\n0.333,0.4,0.4,0.2\n0.667,0,0.5,0.5'
    problem = from_csv(text, action_a=["1/3", "2/3"], output_q=[0, 1000, 2000])
    assert problem.technology[:, 0].tolist() == TABLE


def test_a_csv_header_is_not_taken_for_a_row(from_csv):
    with pytest.raises(ProblemError, match="could be a header"):
        from_csv("0,1\n0.5,0.5", output_q=[0, 1])
    assert from_csv("0,1\n0,1\n0.5,0.5", output_q=[0, 1]).technology[0, 0].tolist() == [0, 1]


def test_reloading_does_not_need_the_csv(from_csv, tmp_path):
    problem = from_csv("0.4,0.4,0.2\n0,0.5,0.5")
    (tmp_path / "t.csv").unlink()
    assert reload(problem, {"c.step": 1}).technology[:, 0].tolist() == TABLE


def damaged(rng, text):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(text) + 1)
        piece = rng.choice([*",;\t\n\"'=[]{}#%./\\ -0aé", "", "1e999", "total"])
        text = text[:at] + piece + text[at + rng.randint(0, 2) :]
    return text


def test_a_damaged_csv_is_refused_or_read_rightly(from_csv):
    rng = random.Random(5)
    for _ in range(200):
        with contextlib.suppress(ProblemError):
            problem = from_csv(damaged(rng, "Odds\na;0;10;20\n0;0,4;0,4;0,2\n1;0;0,5;0,5\n"))
            assert problem.warnings or problem.technology[:, 0].tolist() == TABLE


def test_a_damaged_problem_file_is_read_or_refused(from_bytes):
    rng = random.Random(6)
    for _ in range(200):
        with contextlib.suppress(ProblemError):
            from_bytes(damaged(rng, TEXT).encode())
