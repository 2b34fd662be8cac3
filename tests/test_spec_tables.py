"""Tables as pandas, R and spreadsheets save them, and tables of types."""

import itertools
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mhsolve import ProblemError, load, solve

TABLE = [[0.5, 0.3, 0.2], [0.3, 0.4, 0.3], [0.1, 0.3, 0.6]]
MONOPOLY = load(Path(__file__).parents[1] / "problems" / "monopoly.toml")


def with_table(table, **grids):
    roles = {
        "compensation": {"c": [0, 1]},
        "output": {"q": [0, 10, 20]},
        "action": {"a": [0, 1, 2]},
    }
    for name, grid in grids.items():
        role, variable = name.split("_")
        roles.setdefault(role, {})[variable] = grid
    utility, form = {"agent": "c", "principal": "-c"}, {"objective": "agent"}
    technology = {"table": table}
    return load({"grids": roles, "utility": utility, "technology": technology, "formulation": form})


def rows(problem):
    return problem.technology.reshape(-1, problem.output.size)


@pytest.fixture
def csv(tmp_path):
    def write(text):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return tmp_path / "t.csv"

    return write


def saved_forms(frame, folder):
    frame.to_csv(folder / "t.csv")
    frame.to_csv(folder / "european.csv", sep=";", decimal=",")
    frame.to_excel(folder / "t.xlsx")
    return frame, folder / "t.csv", folder / "european.csv", folder / "t.xlsx"


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("actions", "outputs"),
    list(
        itertools.product(
            [[0, 1], [2, 0.5, 7], ["low", "high"]], [[1, 0], [0, 5, 9], ["up", "down"]]
        )
    ),
)
def test_a_frame_is_read_by_its_labels_in_any_order(tmp_path, actions, outputs, turned):
    rng = np.random.default_rng(1)
    p = rng.dirichlet(np.ones(len(outputs)), len(actions))
    frame = pd.DataFrame(p, pd.Index(actions, name="a"), pd.Index(outputs, name="q"))
    frame = frame.iloc[::-1, np.roll(range(len(outputs)), 1)]
    frame = frame.T if turned else frame
    for table in saved_forms(frame, tmp_path):
        try:
            problem = with_table(table, action_a=actions, output_q=outputs)
        except ProblemError as error:  # a file loses the name of the columns
            assert table is not frame and list(frame.columns) == [0, 1], error
            assert "two readings differ" in str(error) or "looks transposed" in str(error)
            continue
        np.testing.assert_allclose(rows(problem), p, atol=1e-15)
        assert problem.warnings == ()


def test_several_variables_on_both_sides(tmp_path):
    p = np.random.default_rng(2).dirichlet(np.ones(6), 6)
    index = pd.MultiIndex.from_product([[0, 1, 2], [0, 1]], names=["a", "k"])
    columns = pd.MultiIndex.from_product([[0, 10, 20], [0, 1]], names=["q", "s"])
    frame = pd.DataFrame(p, index, columns)
    mixed = frame.swaplevel().sort_index().swaplevel(axis=1).sort_index(axis=1, ascending=False)
    for each in (frame, mixed):
        for table in saved_forms(each, tmp_path):
            problem = with_table(table, input_k=[0, 1], output_s=[0, 1])
            np.testing.assert_allclose(rows(problem), p, atol=1e-15)


@pytest.mark.parametrize("index", [True, False])
def test_plain_numbers_are_not_labels(tmp_path, index):
    p = [[0.9, 0.1], [0.4, 0.6]]
    pd.DataFrame(p).to_csv(tmp_path / "t.csv", index=index)
    for table in (pd.DataFrame(p), tmp_path / "t.csv"):
        problem = with_table(table, action_a=[1, 2], output_q=[5, 3])
        assert (rows(problem).tolist(), problem.warnings) == (p, ())


def test_a_header_of_plain_numbers_does_not_stand_in_for_a_lost_row(csv):
    with pytest.raises(ProblemError, match="could be a header"):
        with_table(csv(",0,1\n1,0.4,0.6"), action_a=[0, 1], output_q=[5, 3])


def test_two_readings_that_differ_are_pointed_out_and_the_remedies_work(csv):
    body = "0.5,0.3,0.2\n0.3,0.4,0.3\n0.1,0.3,0.6"
    with pytest.raises(ProblemError, match=r"two readings differ.*q=0"):
        with_table(csv(f"0,1,2\n{body}"), output_q=[2, 1, 0])
    assert rows(with_table(csv(f"q=0,q=1,q=2\n{body}"), output_q=[2, 1, 0]))[0, 0] == 0.2
    assert rows(with_table(csv(body), output_q=[2, 1, 0]))[0, 0] == 0.5

    square = ",0,10,20\n0,0.5,0.3,0.2\n10,0.2,0.5,0.3\n20,0.3,0.2,0.5"
    (warning,) = with_table(csv(square), action_a=[0, 10, 20]).warnings
    assert "both ways round" in warning
    for corner, second in (("a", 0.3), ("q", 0.2)):
        problem = with_table(csv(corner + square), action_a=[0, 10, 20])
        assert (rows(problem)[0, 1], problem.warnings) == (second, ())


def test_words_are_paired_aloud_unless_they_are_labels(csv):
    table = csv("effort,success,failure\nshirk,0.3,0.7\nwork,0.8,0.2")
    columns, lines = with_table(table, action_a=[0, 1], output_q=[0, 1]).warnings
    assert "'success' as q = 0; 'failure' as q = 1" in columns and "'work' as a = 1" in lines
    named = with_table(table, action_a=["work", "shirk"], output_q=["failure", "success"])
    assert (rows(named).tolist(), named.warnings) == ([[0.2, 0.8], [0.7, 0.3]], ())
    followed = csv("effort,q = 1,q = 0\na = 0,0.3,0.7\na = 1,0.8,0.2")
    followed = with_table(followed, action_a=[0, 1], output_q=[0, 1])
    assert (rows(followed)[0].tolist(), followed.warnings) == ([0.7, 0.3], ())


def test_a_transposed_table_needs_labels(csv):
    lines = [",".join(map(str, column)) for column in zip(*TABLE)]
    with pytest.raises(ProblemError, match=r"looks transposed.*'q = 0'"):
        with_table(csv("\n".join(lines)))
    labelled = "\n".join(f"q = {q},{line}" for q, line in zip([0, 10, 20], lines))
    assert rows(with_table(csv(labelled))).tolist() == TABLE


def test_the_value_with_a_table_from_r(csv):
    """The value is from a plain LP."""
    lines = [f'"{i}",{",".join(map(str, row))}' for i, row in enumerate(TABLE, 1)]
    problem = with_table(csv("\n".join(['"","V1","V2","V3"', *lines])), compensation_c="0:0.5:16")
    economy = {"utility": {"agent": "sqrt(c) - 0.2 * a^2", "principal": "q - c"}}
    problem = load(problem, economy | {"formulation": {"reservation_utility": 1}})
    assert solve(problem).objective == pytest.approx(11.1088883190, abs=1e-8)


def test_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.active.append(["Notes on the table", 2024])
    for name, table in (("New", TABLE), ("Old", TABLE[::-1])):
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(row)
        book.save(path)
        if name == "New":
            assert rows(with_table(path)).tolist() == TABLE
    with pytest.raises(ProblemError, match=r"both hold.*t.xlsx#New"):
        with_table(path)
    assert rows(with_table(f"{path}#Old")).tolist() == TABLE[::-1]
    with pytest.raises(ProblemError, match="Did you mean 'New'"):
        with_table(f"{path}#Neww")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ProblemError, match="does not read as a workbook"):
        with_table(path)


def test_the_labels_of_a_series_are_used_or_refused():
    problem = with_table(TABLE[:2], action_a=["low", "high"])
    cost = pd.Series({"high": 0.5, "low": 0.0})
    problem = load(problem, {"parameters.cost": cost, "utility.agent": "c - cost[a]"})
    assert problem.agent.expr({"c": 0, "a": np.arange(2)}).tolist() == [0, -0.5]
    with pytest.raises(ProblemError, match="series has labels"):
        load(problem, {"technology.probabilities": pd.Series({20: 0.5, 10: 0.3, 0: 0.2})})


def with_types(table):
    return load(MONOPOLY, {"types": None, "population.table": table})


@pytest.mark.parametrize(
    "text",
    [
        "name,theta,mass\nlow,2,0.75\nhigh,3.5,0.25",
        "Buyers\n\nName;Mass;theta\nlow;75%;2\nhigh;0,25;3,5\nTotal;1;\nSource: a survey",
        ",name,theta,mass\n0,low,2,0.75\n1,high,3.5,0.25",
        '"theta" "mass"\n"low" 2 0.75\n"high" 3.5 0.25',
    ],
)
def test_types_from_a_table(csv, text):
    problem = with_types(csv(text))
    found = [(kind.name, kind.mass, kind.parameters) for kind in problem.types]
    assert found == [("low", 0.75, {"theta": 2}), ("high", 0.25, {"theta": 3.5})]
    assert load(problem.to_dict()).types == problem.types


def test_types_from_a_frame_a_workbook_or_rows(tmp_path):
    frame = pd.DataFrame({"theta": [2, 3.125], "mass": [3, 1], "region": ["north", "south"]})
    frame.to_excel(tmp_path / "t.xlsx")
    for table in (frame, tmp_path / "t.xlsx", frame.to_dict("records")):
        problem = with_types(table)
        assert [(t.mass, t.parameters["theta"]) for t in problem.types] == [(3, 2), (1, 3.125)]
        assert "no formula uses the column 'region'" in problem.warnings[0]
    problem = load(problem, {"population.weight": "1 + (region == south)"})
    assert [kind.weight for kind in problem.types] == [1, 2]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("theta,mass,theta\n1,2,3", "two columns are headed 'theta'"),
        ("tehta,mass\n1,2", "unknown name 'theta'. Did you mean 'tehta'"),
        ("theta,mass\n1,2\n3,", "line 3: the column 'mass' has no value"),
        ("theta,mass\n1,2\nNA,1", "line 3: the column 'theta' has no value"),
        ("theta,mass\n1,2\nhigh,1", "'high' in the column 'theta' is not a number"),
        ('theta,mass\n"1,000",2', "could be 1 or 1000"),
        ("theta,mass\n1,-2", "cannot be negative"),
        ("theta,mass\n1,0\n2,0", "every mass is 0"),
        ("name,theta\nlow,1\nlow,2", "'low' twice"),
        ("1,2\n3,4", "expected a heading"),
        ("theta,mass", "no types"),
    ],
)
def test_faults_in_a_table_of_types(csv, text, says):
    with pytest.raises(ProblemError) as caught:
        with_types(csv(text))
    assert says in str(caught.value)


@pytest.mark.parametrize(
    ("cell", "says"),
    [("=1-A2-B2", "row 2: '=1-A2-B2' has no saved value"), (datetime(2026, 1, 4), "is a date")],
)
def test_what_a_workbook_makes_of_formulas_and_fractions_is_explained(cell, says, tmp_path):
    book = openpyxl.Workbook()
    for row in TABLE:
        book.active.append(row)
    book.active["C2"] = cell
    book.save(path := tmp_path / "t.xlsx")
    with pytest.raises(ProblemError, match=says):
        with_table(path)
