"""The plots and the page: they show the report's own numbers, and users' words stay words."""

import pickle
from html.parser import HTMLParser

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.text import Text

from odrl_torch import ODRL
from odrl_torch import report as plots
from odrl_torch.errors import InputError, ODRLWarning
from odrl_torch.evaluation import evaluate_decisions
from odrl_torch.inference.explain import plain_tree
from odrl_torch.report import canvas

pytestmark = pytest.mark.usefixtures("brief_effects")

DOLLARS, MARKUP, ARM = r"cost $\frac{ in $", "<script>alert(1)</script>", "_$5 or $10 <b>"
LONG = "Systolic blood pressure at the first outpatient visit after discharge, seated, left arm (second)"


def study(seed, n=400):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {DOLLARS: rng.normal(size=n), MARKUP: rng.choice(["$a^$", "é&西", None], n), LONG: rng.normal(size=n)}
    )
    treated = rng.random(n) < 0.5
    y = pd.Series(treated * np.sign(X[DOLLARS] * X[LONG]) + rng.normal(0, 0.3, n), name="<i>$y_$")
    return {"X": X, "y": y, "treatment": pd.Series(np.where(treated, ARM, "none"), name="</title>")}


@pytest.fixture(scope="module")
def policy():
    return ODRL(rule="tree", nuisance="linear", random_state=0).fit(**study(0))


@pytest.fixture(scope="module")
def report(policy):
    return policy.evaluate(**study(1))


@pytest.fixture
def ax():
    return Figure((8.6, 4), layout="constrained").subplots()


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def drawn_text(ax):
    return " ".join(" ".join(text.get_text().split()) for text in ax.findobj(Text))


@pytest.mark.slow
def test_the_page_stands_alone_opens_with_the_conclusion_and_keeps_text_as_text(report):
    settings = mpl.rcParams.copy()
    html = plots.html_report(report)
    page = Page(html)
    assert html.isascii()
    assert len(page.links) == page.tags.count("img") == 11
    assert all(link.startswith("data:image/png;base64,") for link in page.links)
    assert not {"script", "b", "i", "link"} & set(page.tags)
    assert all(words in page.text for words in (DOLLARS, MARKUP, ARM, LONG, "é&西", "for </title>"))
    opening = page.text[: page.text.index("Gains over the alternatives")]
    assert opening.index("Use this rule.") < opening.index(LONG) < opening.index(report.verdict)
    assert "No unmeasured confounding" in page.text
    assert "optimistic" not in page.text
    assert dict.items(mpl.rcParams) == dict.items(settings)


def test_the_text_heads_its_tables_and_spells_out_its_assumptions(report):
    text = str(report)
    assert "Average effects\n---------------\nTreatment" in text
    ending = " ".join(text.partition("What the figures rest on")[2].split())
    assert all(f"- {assumption}" in ending for assumption in report.to_dict(False)["assumptions"])


def test_a_report_that_has_been_read_can_be_pickled(report):
    figures = report.to_dict()
    assert pickle.loads(pickle.dumps(report)).to_dict() == figures


def test_contrasts_are_drawn_with_their_intervals(report, ax):
    assert plots.plot_contrasts(report, ax) is ax
    bars = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(bars, [contrast.ci for contrast in report.contrasts.values()])


def test_toc_importance_and_overlap_show_the_reports_numbers(report):
    toc, importance, overlap = Figure().subplots(3)
    curve = plots.plot_toc(report, toc).lines[-1].get_ydata()
    assert curve.tolist() == [point.value for point in report.toc.curve.values()]
    bars = plots.plot_importance(report, importance, top=2).patches
    assert [bar.get_width() for bar in bars] == report.importance["decisions_changed"][:2].tolist()
    areas = [steps.get_data().values.sum() for steps in plots.plot_overlap(report, overlap).patches]
    assert areas == pytest.approx((report.overlap["rows"] / 400).tolist())


def test_decisions_are_drawn_where_the_rule_makes_them(policy, report, ax):
    points = plots.plot_decisions(report, ax, covariates=[DOLLARS, LONG]).collections[0]
    X = pd.DataFrame(np.asarray(points.get_offsets()), columns=[DOLLARS, LONG]).assign(**{MARKUP: "$a^$"})
    treated = np.isclose(points.get_facecolors()[:, :3], to_rgb(canvas.colour(1))).all(axis=1)
    assert np.array_equal(treated, policy.predict(X) == ARM)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_categories_and_gaps_get_named_positions(report, ax):
    plots.plot_decisions(report, ax, covariates=[MARKUP, DOLLARS]).figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_xticklabels()] == [r"\$a^\$", "é&西", "(missing)"]
    assert len(ax.get_legend().get_texts()) == 2


def test_a_tree_with_long_names_keeps_its_tests_and_its_boxes_apart(report, ax):
    plots.plot_tree(report, ax).figure.draw_without_rendering()
    root = plain_tree(report.tree.rule, report.basis.study.covariates)["tree"]
    for node in (root, root["left"], root["right"]):
        assert node["left_condition"].removeprefix(node["column"]) in drawn_text(ax)
    assert "(second)" in drawn_text(ax)
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_every_plot_of_a_value_from_training_rows_says_so(policy):
    with pytest.warns(ODRLWarning, match="optimistic"):
        report = policy.evaluate(**study(0))
    one, two = Figure().subplots(2)
    drawn = plots.plot_contrasts(report, one), plots.plot_toc(report, two)
    assert all("Optimistic" in ax.get_title("left") for ax in drawn)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The rule treats only")
def test_value_is_drawn_against_budget_and_only_where_there_is_one(report, ax, monkeypatch):
    model = ODRL(rule="tree", nuisance="linear", budget=0.25, random_state=0).fit(**study(0))
    budgeted = model.evaluate(**study(1))
    points = plots.plot_budget(budgeted, ax).lines[-1].get_xydata()
    assert points.tolist() == budgeted.by_budget[["budget", "gain"]].to_numpy().tolist()
    ax.figure.draw_without_rendering()
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    assert "What other budgets would gain" in plots.html_report(budgeted)
    with pytest.raises(InputError, match="fitted with one"):
        plots.plot_budget(report, ax)


def test_plots_refuse_what_they_cannot_draw(policy, report, ax):
    with pytest.raises(InputError, match="must be an Evaluation, but got a ODRL"):
        plots.plot_tree(policy, ax)
    with pytest.raises(InputError, match="need a ranking"):
        plots.plot_toc(evaluate_decisions(report.decisions, **study(1), nuisance="linear"), ax)
    with pytest.raises(InputError, match="'age'"):
        plots.plot_decisions(report, ax, covariates=["age", LONG])
    with pytest.raises(InputError, match="two covariates"):
        plots.plot_decisions(report, ax, covariates=[LONG])
