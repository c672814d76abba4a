"""The paper's problems against published values, and the study built on them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from qnjax import problems, study
from qnjax.study import _questions
from qnjax.study._ratios import ratio
from qnjax.study._run import Row
from tests.common import output_of, python

AT_START = [30, 145.2, 645, 422175.06756, 8611457.54244, 6.07139208319e-3, 5.69917171224e-2, 23]
AT_START += [4.93387557543e-4, 6084, 11, 77, 5, 4444, 270, 645, 25000]


@pytest.mark.parametrize(("name", "value"), [*zip(problems.NAMES, AT_START, strict=True)])
def test_value_at_the_standard_start(name, value):
    problem = problems.get(name, 12)
    assert_allclose(problem.fun(problem.starts[0]), value, rtol=1e-10)
    assert len(np.unique(problem.starts, axis=0)) == 4


@pytest.mark.parametrize(("name", "n"), [("watson", 9), ("penalty-1", 10), ("helical-valley", 5)])
@pytest.mark.slow
def test_known_minima_are_reached(name, n):
    problem = problems.get(name, n)
    res = qnjax.minimize(problem.fun, problem.starts[0])
    assert_allclose(res.fun, problem.minimum, rtol=1e-5, atol=1e-18)


def test_sizes_are_checked():
    assert problems.get("extended-powell", 100_000).starts.shape == (4, 100_000)
    with pytest.raises(ValueError, match="steps of 4"):
        problems.get("extended-powell", 6)


@pytest.mark.slow
@pytest.mark.costly
def test_the_study_resumes_and_its_command_writes_everything(tmp_path, compilations):
    rows = study.run(["yuan"], tmp_path, sizes=[2])
    compilations.clear()
    assert study.run(["yuan"], tmp_path, sizes=[2]) == rows and not compilations
    assert len(rows) == 4 * 13 and sum(row.solved for row in rows) > 48

    code = (
        "import qnjax.study._run as r, qnjax.study.__main__ as m; r.QUICK_SIZES = (2,); m._main()"
    )
    rule = "qnjax.secant:ordinary"
    assert rule in output_of(python("-c", code, "yuan", rule, "--quick", "--out", tmp_path))
    assert len([*tmp_path.glob("*.png")]) == 4 and (tmp_path / "tables.md").exists()


def test_report_counts_ratios_wins_and_failures():
    def rows(method, *runs):
        return [
            Row(method, "p", 4, i, status, n, n // 2, 1.0, 0.0)
            for i, (status, n) in enumerate(runs)
        ]

    base = rows("a", ("CONVERGED", 20), ("CONVERGED", 20), ("CONVERGED", 60))
    text = study.report(base + rows("b", ("CONVERGED", 10), ("STALLED", 2), ("CONVERGED", 58)))
    assert "| b | 70 (70%) | 35 (70%) | 3.00 (100%) | 2 (67%) | 1 | 85% |" in text


def test_a_ratio_leaves_failures_out_and_resamples_whole_problems():
    costs, base = np.array([1, 1, 1, 8, np.inf]), np.array([2.0, 2, 2, 1, 1])
    assert_allclose(ratio(costs, base, [*"aaabb"]), [1, 0.5, 8])
    logs = np.random.default_rng(0).standard_normal(400)
    found = ratio(np.exp(logs), np.ones(400), [*map(str, range(400))])
    assert_allclose(np.log(found), logs.mean() + np.array([0, -1.96, 1.96]) / 20, atol=0.01)


@pytest.mark.slow
@pytest.mark.costly
def test_the_open_questions_give_their_tables_and_figure(tmp_path, monkeypatch):
    monkeypatch.setattr(_questions, "CHOICES", {"default": {}})
    monkeypatch.setattr(_questions, "RULES", {"MSBFGS": qnjax.secant.MultiStep})
    monkeypatch.setattr(_questions, "GAMMAS", (0.0, 1.0))
    monkeypatch.setattr(_questions, "EVERY", (1,))
    lines = _questions.spacing(tmp_path, [8]).splitlines()
    # With γ = 0 the rule is the ordinary one, whichever solver runs it.
    assert "γ = 0 | 1.00 (1.00–1.00)" in lines[-2] and "γ = 1 | 1.00 (1.00" not in lines[-1]
    assert (tmp_path / "spacing.png").exists()
    assert f"| k = 1, MSBFGS |{lines[-1].split('|')[2]}|" in _questions.skipping(tmp_path, [8])


@pytest.mark.slow
def test_a_study_runs_the_method_that_it_is_given(tmp_path):
    def costs(method):
        rows = study.run({"mine": method}, tmp_path, sizes=[2])
        return [row.nfev for row in rows], rows

    plain, rows = costs("bfgs")
    assert not any(row.replaced for row in rows)
    assert costs(qnjax.Method(line_search="yuan-wei-lu"))[0] != plain
    same, rows = costs(qnjax.Method(secant=lambda window: (window.s, -window.y)))
    assert same == plain and sum(row.replaced for row in rows) > 0.9 * sum(row.nit for row in rows)
