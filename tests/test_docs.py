"""Everything that users are shown must run."""

import doctest
import importlib
import re

import pytest

import qnjax
from tests.common import ROOT, output_of, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(snippets, PAGES)], ids=lambda page: page.name)
def test_the_snippets_of_a_page_run_in_order(page):
    output_of(python("-c", "\n".join(snippets(page))))


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_examples_run(script):
    assert output_of(python(script))


@pytest.mark.parametrize(
    "name",
    [
        "_constrained.constraint",
        "_minimize.api",
        "_multistart.api",
        "_optax.transformation",
        "_residuals.api",
        "_uncertainty.api",
        "_uncertainty.profile",
        "problems",
    ],
)
@pytest.mark.slow
def test_docstring_examples(name):
    result = doctest.testmod(importlib.import_module(f"qnjax.{name}"))
    assert result.attempted and not result.failed


def test_the_readme_shows_what_its_example_prints():
    """The words are the same. Rounding differs between machines, and so the numbers a little."""
    number = r"-?\d+\.?\d*(?:e[-+]\d+)?"
    shown = re.search(r"^```text\n(.*?)^```", PAGES[0].read_text(encoding="utf-8"), re.M | re.S)[1]
    printed = output_of(python("-c", snippets(PAGES[0])[0], XLA_FLAGS=""))
    words, numbers = zip(
        *(
            (re.sub(number, " ", text).split(), re.findall(number, text))
            for text in (shown, printed)
        )
    )
    assert words[0] == words[1]
    assert [*map(float, numbers[1])] == pytest.approx([*map(float, numbers[0])], rel=0.2, abs=1e-3)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+\.\w+|[\w./-]+/)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_method_and_status_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    modules = (
        qnjax,
        qnjax.secant,
        qnjax.hessian,
        qnjax.linesearch,
        qnjax.direction,
        qnjax.problems,
    )
    names = [name for module in modules for name in module.__all__]
    names += [*qnjax.METHODS, *qnjax.Status.__members__, *qnjax.problems.NAMES]
    assert [name for name in names if not re.search(rf"[`.\"]{name}\b", text)] == []
    assert {name for name in dir(qnjax) if name[0] != "_"} - {"study"} == {*qnjax.__all__}
