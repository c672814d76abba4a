"""The paper's problems against published values, and the study built on them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from qnjax import problems, study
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
