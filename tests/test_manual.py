import re
import subprocess
import sys
from pathlib import Path

import pytest

from docs.generate import PAGES

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("name", PAGES)
def test_generated_pages_are_current(name):
    assert (ROOT / "docs" / name).read_text() == PAGES[name](), "run: python -m docs.generate"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", MANUAL, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_example_in_the_readme_runs(tmp_path):
    example = re.search(r"```python\n(.*?)```", MANUAL[0].read_text(), re.DOTALL)[1]
    assert subprocess.check_output([sys.executable, "-c", example], cwd=tmp_path) == b"b'hello'\n"


def test_the_examples_in_the_testing_guide_pass(tmp_path):
    guide = (ROOT / "docs" / "testing-guide.md").read_text()
    code = "\n\n".join(re.findall(r"```python\n(.*?)```", guide, re.DOTALL))
    (tmp_path / "test_guide.py").write_text(code)
    command = [sys.executable, "-m", "pytest", "-W", "error"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert f" {code.count('def test_')} passed in " in output, output
