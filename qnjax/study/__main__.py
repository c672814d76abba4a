"""Rerun the experiment of Moghrabi (2024) and write its tables, figures and rows."""

import argparse
import importlib
import sys
from pathlib import Path

import jax

from qnjax import Method
from qnjax._extras import require
from qnjax.study import report, run
from qnjax.study._questions import QUESTIONS
from qnjax.study._run import PAPER_METHODS, QUICK_SIZES, SIZES


def _method(word: str) -> str | Method:
    """A name, or module:attribute for the user's own `Method` or secant rule."""
    if ":" not in word:
        return word
    module, _, attribute = word.partition(":")
    found = getattr(importlib.import_module(module), attribute)
    return found if isinstance(found, Method) else Method(secant=found)


def _compare(options: argparse.Namespace) -> str:
    methods = {word: _method(word) for word in options.methods or PAPER_METHODS}
    return report(run(methods, options.out, quick=options.quick), options.out)


def _answer(options: argparse.Namespace) -> str:
    out = Path(options.out)
    text = QUESTIONS[options.question](out, QUICK_SIZES if options.quick else SIZES)
    (out / f"{options.question}.md").write_text(text, encoding="utf-8")
    return text


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m qnjax.study", description=__doc__)
    parser.add_argument(
        "methods",
        nargs="*",
        help="the first is the baseline. Each is a name from qnjax.METHODS, 'default' for "
        "minimize as shipped, or module:attribute for your own Method or secant rule",
    )
    parser.add_argument("--out", default="study", help="the folder to write to and resume from")
    parser.add_argument("--quick", action="store_true", help="one small size of each class")
    parser.add_argument(
        "--question",
        choices=QUESTIONS,
        help="in place of the paper's comparison, answer one of its open questions",
    )
    options = parser.parse_args()
    if options.question and options.methods:
        parser.error("--question has its own methods. Name none.")
    jax.config.update("jax_enable_x64", True)
    try:
        require("matplotlib", "plot")  # now, rather than after the runs
        print(_answer(options) if options.question else _compare(options))
    except (ValueError, ImportError, AttributeError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        sys.exit("\nInterrupted. The same command goes on from here.")


if __name__ == "__main__":
    _main()
