import re

import pytest

from mpi_tests.harness.command import CHECKOUT

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]


def anchors(page):
    titles = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


@pytest.mark.ranks(2)
def test_the_examples_of_the_python_page_run(shared_path, monkeypatch, reference):
    monkeypatch.chdir(shared_path)
    examples = re.findall(
        r"```python\n(.*?)```", (CHECKOUT / "docs/python.md").read_text(), re.DOTALL
    )
    row = reference("stormg2-8")
    for path in row.files:
        examples[0] = examples[0].replace(f'"storm{path.suffix}"', repr(str(path)))
    for example, objective in zip(examples, [row.objective, -37.5], strict=True):
        exec(example, names := {})
        assert names["result"].objective == pytest.approx(objective)
