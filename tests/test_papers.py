"""Summaries, LaTeX and figures that can go into a paper."""

import math
import re
import shutil
import subprocess
import tomllib
from itertools import pairwise

import numpy as np
import pytest
from pytest import approx

import mhsolve
from mhsolve.report.document import Heading, table
from mhsolve.report.latex import latex_text
from mhsolve.report.plots.canvas import compose
from mhsolve.report.plots.sweeps import Sweep, sweep_figure
from mhsolve.report.plots.types import against_types
from mhsolve.report.schedule import Lotteries
from mhsolve.spec.problem import Grid
from tests.support import ROOT, cli, example, solved

TEXTBOOK, KARAIVANOV = example("textbook"), example("karaivanov")
NAMED = tomllib.loads((ROOT / "tests" / "cases" / "everything-named.toml").read_text("utf-8"))
TITLE = "θ₁ ≈ 1½, σ² ≤ ∞ — “Gödel” in Łódź, 中文 😀 ℝ₊ ≰ €5 & 50%"


def insurance(agent, reservation, **more):
    """Two actions and two outputs, so that both constraints bind and give pay in closed form."""
    return {
        "grids": {
            "compensation": {"c": {"min": 0, "max": 1e7, "continuous": True}},
            "output": {"q": [0, 1e8]},
            "action": {"a": [0, 1]},
        },
        "utility": {"agent": agent, "principal": "q - c"},
        "technology": {"table": [[0.8, 0.2], [0.4, 0.6]]},
        "formulation": {"reservation_utility": reservation, "implement": {"a": 1}},
    } | more


def fact(text, label):
    return float(re.search(rf"^{label}  +(?:\w+ = )?(\S+)$", text, re.M)[1])


def test_the_textbooks_figures():
    text = cli("run", TEXTBOOK, "--digits", 9).out
    labels = ("Expected output", "Expected pay", "Certainty equivalent", "Risk premium")
    assert [fact(text, label) for label in labels] == approx([20 / 3, 3, 25 / 9, 2 / 9], rel=1e-8)
    assert re.findall(r"^ ?1?0 +0\.\d+ +(\S+) ", text, re.M) == ["2", "0.5"]
    assert "p(q | e = 3) / p(q | e = 1)" in text


def test_the_certainty_equivalent_in_dollars():
    text = str(solved(insurance("crra(5e6 + c - 2e5*a, 3)", "crra(7e6, 3)")))
    assert fact(text, "Certainty equivalent") == 2_200_000
    assert re.search(r"agent -1\.02041e-14,", text)  # small, but no rounding


def test_there_is_no_certainty_equivalent_where_output_is_consumed():
    text = str(solved(insurance("log(1e6 + c + q/1e3) - 0.1*a", math.log(2e6))))
    assert "Expected pay" in text and "Certainty" not in text


def test_rounding_prints_as_zero():
    assert "agent 0, principal 3.66667" in cli("run", TEXTBOOK).out
    assert "gap 0, largest violation 0" in cli("run", KARAIVANOV).out
    for name in ("karaivanov-planner", "clubs"):
        assert not re.search(r"e-1\d", cli("run", example(name)).out)


def test_the_first_best_is_beside_the_contract():
    text = cli("run", TEXTBOOK, "--first-best").out
    assert re.search(r"objective +3\.666666667 +3\.888888889", text)
    assert re.search(r"E\[w \| q = 10\] +4 +2\.77778", text)
    saved = cli("run", TEXTBOOK, "--first-best", "--format", "json").json()
    assert [saved["objective"], saved["first_best"]["objective"]] == approx([11 / 3, 35 / 9])
    rows = cli("run", TEXTBOOK, "--first-best", "--format", "csv").rows()
    assert [float(r["w"]) for r in rows if r["first_best"] == "true"] == approx([25 / 9] * 2)


@pytest.mark.parametrize("name", ["monopoly", "clubs"])
def test_other_models_have_a_first_best(name):
    saved = cli("run", example(name), "--first-best", "--format", "json").json()
    assert saved["first_best"]["objective"] > saved["objective"] + 0.01
    assert saved["first_best"]["multipliers"]["incentives"] == []


def test_stated_constraints_are_shown_by_name():
    result = solved(NAMED)
    prices, text = result.multipliers["constraints"], str(result)
    assert re.search(rf"budget +on average +{prices['budget']:.6g}\n", text)
    assert re.search(r"floor +at crop = poor, under care = \w+, field = big +0\.4", text)
    assert "price of 0: rest" in text and "without a price: cap" in text
    steep = str(solved(NAMED, {"constraints.increasing.rest": "revenue[crop] - 12*c"}))
    assert re.search(r"rest +from crop = poor to crop = \w+, under .* 0\.01", steep)


def test_labels_reach_every_kind_of_output():
    problem = mhsolve.load(NAMED, {"formulation.implement.care": "mid"})
    result = mhsolve.solve(problem)
    assert "implementing care = mid" in str(result) and result.records()[0]["crop"] == "poor"
    ticks = [[label.get_text() for label in p.get_xticklabels()] for p in result.plot().axes]
    assert ticks == [["poor", "fair", "bumper"]] * 2 + [["low", "mid", "high"]]
    axes = {"formulation.reservation_utility": [0.9, 1]}
    rows = mhsolve.sweep(problem, axes, jobs=1)
    assert rows[0]["recommended"].startswith("care = mid") and "expected.care" not in rows[0]
    assert "multipliers.constraints.budget" in rows[0]
    assert len(sweep_figure(problem, Sweep(axes, rows)).axes) == 2
    assert re.search(r"action +care +low +high", str(mhsolve.check(problem)))


def test_check_shows_a_table_as_it_was_read(tmp_path):
    (path := tmp_path / "odds.csv").write_text("success,failure\n0.2,0.8\n0.6,0.4\n")
    text = str(mhsolve.check(mhsolve.load(insurance("c - a", 0), {"technology.table": str(path)})))
    assert re.search(r"a = 1 +0\.6 +0\.4", text) and "success" in text


def test_digits():
    latex = cli("run", KARAIVANOV, "--format", "latex", "--digits", 3).out
    assert "1.88," in latex and not re.search(r"\.\d{4}", latex)
    assert "3.889 " in cli("compare", TEXTBOOK, "--regimes", "--digits", 4).out
    assert "full precision" in cli("run", KARAIVANOV, "--format", "csv", "--digits", 3).err
    assert cli("run", KARAIVANOV, "--digits", 0).code == 2


def test_latex_gives_no_advice():
    assert "Try --set" in cli("run", KARAIVANOV).out
    latex = cli("run", KARAIVANOV, "--format", "latex").out
    assert "neighbouring grid points" in latex and not re.search("Try|set c|Time", latex)


def test_latex_spells_signs_that_pdflatex_lacks():
    latex = latex_text([Heading("θ₁ ≈ σ²")])
    assert r"$\theta$\textsubscript{1} $\approx$ $\sigma$\textsuperscript{2}" in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdflatex")
def test_latex_compiles_within_the_page(tmp_path):
    huge = table(["name", *"abcdefghi"], [["a long name " * 4, *[-1e-20 / 3] * 9]] * 90)
    pages = [
        cli("run", example("two-tasks"), f"--set=title='{TITLE}'", "--format=latex").out,
        cli("run", example("clubs"), "--first-best", "--digits=15", "--format=latex").out,
        cli("compare", TEXTBOOK, "--methods=lp,dw", "--format=latex").out,
        latex_text([huge]),
    ]
    paper = [r"\documentclass[12pt]{article}\begin{document}", *pages, r"\end{document}"]
    (tmp_path / "paper.tex").write_text("\n".join(paper), encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0 and b"Overfull" not in done.stdout


def test_a_few_outputs_are_points_and_each_colour_has_a_key():
    pay, options = solved("prescott").plot().axes
    assert [line.get_linestyle() for line in pay.lines] == ["None"] * 2
    keyed = {key.get_color() for key in pay.figure.legends[0].legend_handles}
    assert keyed == {line.get_color() for line in (*pay.lines, *options.lines)}


@pytest.mark.parametrize(
    ("agent", "level"), [("crra(5e6 + c - 2e5*a, 3)", -0.5 / 7e6**2), ("sqrt(c) - 1e3 - 99*a", 0)]
)
def test_no_axis_is_zoomed_into_rounding(agent, level):
    low, high = solved(insurance(agent, level)).plot().axes[1].get_ylim()
    assert low < level < high and high - low > 0.01 * (abs(level) or 1)


def drawn(name, axes, overrides=None, columns=()):
    problem = mhsolve.load(example(name), overrides)
    return sweep_figure(problem, Sweep(axes, mhsolve.sweep(problem, axes, jobs=1)), columns)


def test_names_are_not_overprinted():
    titles = [f"a long name, number {i}" for i in range(14)]
    figure = drawn("karaivanov", {"title": titles}, columns=["objective"])
    figure.draw_without_rendering()
    labels = figure.axes[0].get_xticklabels()
    x = [figure.axes[0].transData.transform(label.get_position())[0] for label in labels]
    clear = min(b - a for a, b in pairwise(x)) * math.sin(math.radians(labels[0].get_rotation()))
    assert len(labels) > 3 and clear > labels[0].get_fontsize() * figure.dpi / 72


def test_an_axis_of_words_is_drawn_as_lines():
    axes = {"formulation.information": ["hidden", "full"], "gamma": [0.3, 0.5]}
    figure = drawn("karaivanov", axes)
    hidden, full = figure.axes[0].lines
    assert hidden.get_xydata()[1] == approx([0.5, 1.8772872936]) and full.get_ydata()[1] > 2
    keys = [text.get_text() for text in figure.legends[0].texts]
    assert keys == ["information = hidden", "information = full"]


def test_a_sweep_plots_a_contracts_terms():
    figure = drawn("executive", {"q.points": [5, 7]}, {"a.points": 4})
    assert {"salary", "shares", "options"} <= {panel.get_ylabel() for panel in figure.axes}


def test_a_sweep_plots_the_columns_asked_for(tmp_path):
    sweep = ["sweep", KARAIVANOV, "--vary=gamma=0.3,0.5", "--jobs=1", "--plot", tmp_path / "a.svg"]
    assert cli(*sweep, "--plot-columns", "agent_utility, recommended").code == 0
    figure = (tmp_path / "a.svg").read_text(encoding="utf-8")
    assert "agent utility" in figure and "z = 0.55" in figure and "objective" not in figure
    assert "Did you mean 'expected.z'?" in cli(*sweep, "--plot-columns", "expected_z").err
    assert "Add --plot" in cli(*sweep[:-2], "--plot-columns", "objective").err


def test_a_map_has_its_ticks_at_the_values_and_its_axes_in_words():
    axes = {"formulation.reservation_utility": [1, 2.5], "gamma": [0.3, 0.5, 0.7]}
    panel = drawn("karaivanov", axes, columns=["objective"]).axes[0]
    assert [list(panel.get_xticks()), list(panel.get_yticks())] == list(axes.values())
    assert panel.get_xlabel() == "reservation utility"


def test_types_that_are_labels_are_drawn_in_their_order():
    words = ["low", "medium", "high"]
    for more in ([1], [1, 2, 5]):
        types = {f"{w}{x}": {"parameters": {"kind": w, "x": x}} for w in words for x in more}
        figure = compose("", against_types(types, {"u": np.arange(len(types))}, {}))
        assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == words


def test_the_first_best_has_its_own_warnings():
    run = cli("run", KARAIVANOV, "--first-best", "--set=formulation.reservation_utility=5.2")
    assert "first best: c reaches the top" in run.err


def test_check_says_what_is_hidden_and_maximised_in_economists_words():
    text = cli("check", example("executive"), "--set=formulation.information=full").out
    assert "full information" in text and "the principal's expected utility" in text
    assert "lp, dw, lagrangian: it does not" in text and not re.search("block|nonzero", text)


def test_a_residue_beside_a_grid_point_is_no_lottery_but_a_rare_penalty_is():
    def shown(rare):
        draws = [{"at": {"c": c}, "probability": p} for c, p in ((rare, 1e-8), (3.0, 1 - 1e-8))]
        grid = Grid("c", np.arange(4.0), is_range=True)
        return len(Lotteries([grid]).schedule([], [([], draws)], "outputs")[0].rows)

    assert (shown(2.0), shown(0.0)) == (1, 2)
