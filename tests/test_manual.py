"""The manual's examples run and print what it shows, and it leaves nothing out."""

import re

import pytest
from manual import outputs
from reference import ROOT

import mixem

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
NUMBER = re.compile(r"-?\d+\.\d+")
WORK = re.compile(r"\d+ iterations and \d+ passes")  # which follows the processor's rounding


def words_and_numbers(text):
    text = WORK.sub("", text)
    return NUMBER.sub("#", text).split(), [float(number) for number in NUMBER.findall(text)]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_print_what_the_page_shows(page, tmp_path):
    for example, printed in outputs(page, tmp_path):
        (words, numbers), shown = words_and_numbers(printed), words_and_numbers(example[2])
        assert words == shown[0]
        assert numbers == pytest.approx(shown[1], rel=0.01)  # the last digit shown may round up
    for picture in tmp_path.glob("*.png"):
        assert any(f"{picture.name})" in other.read_text("utf-8") for other in PAGES)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_hold(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"^   ([\w.]+)$", (DOCS / "reference.rst").read_text(), re.M))
    names = set(mixem.__all__) - {"__version__", "solvers"}
    for module in ("datasets", "plot", "sklearn", "solvers"):
        names |= {f"{module}.{name}" for name in getattr(mixem, module).__all__}
    assert listed == names
