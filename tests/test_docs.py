"""The manual's Python blocks run, its links lead somewhere, and its charts are up to date."""

import re
from xml.etree import ElementTree

import pytest

from tests.programs import ROOT, program_of, run_python
from tools import pictures

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def test_blocks_keep_their_line_numbers():
    page = "text\n```python\na = 1\n```\n```sh\nls\n```\n- item\n  ```python\n  b = a\n  ```"
    assert dict(enumerate(program_of(page).split("\n"), 1)) == (
        dict.fromkeys(range(1, 12), "") | {3: "a = 1", 10: "b = a"}
    )


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if program_of(page.read_text("utf-8")).strip()],
    ids=name_of,
)
def test_the_code_of_a_page_runs(page, tmp_path):
    script = tmp_path / f"page_{page.stem}.py"
    script.write_text(program_of(page.read_text("utf-8")), "utf-8")
    run_python(script, cwd=tmp_path)


def prose_of(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)$", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_of_a_page_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose_of(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    assert broken == []


@pytest.mark.parametrize("name", pictures.PICTURES)
def test_a_chart_shows_the_figures_of_its_tables(name):
    chart = ElementTree.parse(ROOT / "docs" / "pictures" / f"{name}.svg")
    shown = chart.findtext(".//{*}description")
    assert shown == pictures.description_of(pictures.PICTURES[name]), "run `make pictures`"
