"""The README and the guides, run as written: each page's blocks in order, in an empty folder.

A `python` block is a script. A `toml` block whose first line names a file is saved by that name.
In a `sh` block every command is run but those that install or build. A `text` block must be, but
for its timings, part of what the block before it printed.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FILE_NAME = re.compile(r"# (\w+\.(?:toml|py))\n")
SETS_UP = re.compile(r"(cd|conda|docker|git|make|pip|podman|pytest|source|\.) ")
TOKEN = re.compile(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?|[^\s\d]+")


def execute(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert result.returncode == 0, f"{command}\n{result.stdout}\n{result.stderr}"
    return result.stdout


def words(line):
    tokens = TOKEN.findall(re.sub(r"[\d.]+ s\b", "", line))
    return [float(token) if token[0].isdigit() else token for token in tokens]


def assert_printed(shown, printed):
    """Numbers are compared to three digits, so that either stack may have printed them."""
    lines = [words(line) for line in printed.splitlines()]
    for line in shown.splitlines():
        if line.strip() != "...":
            near = [w if isinstance(w, str) else pytest.approx(w, rel=2e-3) for w in words(line)]
            assert near in lines, f"{line}\nis not in\n{printed}"


def follow(page, folder):
    """The number of scripts and commands that ran."""
    printed, ran = "", 0
    for language, body in BLOCK.findall((ROOT / page).read_text(encoding="utf-8")):
        if named := FILE_NAME.match(body):
            (folder / named[1]).write_text(body, encoding="utf-8")
        if language == "python":
            printed, ran = execute([sys.executable, "-c", body], folder), ran + 1
        elif language in ("sh", "bash"):
            lines = body.replace("\\\n", "").splitlines()
            commands = [line for line in lines if line.strip() and not SETS_UP.match(line)]
            printed = "".join(execute(["sh", "-ec", command], folder) for command in commands)
            ran += len(commands)
        elif language == "text":
            assert_printed(body, printed)
    return ran


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        pytest.param("docs/tutorial.md", marks=pytest.mark.slow),
        pytest.param("docs/accuracy.md", marks=pytest.mark.slow),
        pytest.param("docs/checkpoints.md", marks=pytest.mark.slow),
        pytest.param("docs/python.md", marks=pytest.mark.slow),
        pytest.param("docs/models.md", marks=pytest.mark.slow),
        pytest.param("docs/species.md", marks=pytest.mark.slow),
        pytest.param("docs/equations.md", marks=pytest.mark.slow),
        pytest.param("docs/fitting.md", marks=pytest.mark.slow),
        pytest.param("docs/formulas.md", marks=pytest.mark.slow),
    ],
)
def test_page_runs_as_written(page, tmp_path):
    assert follow(page, tmp_path) > 0


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        text = re.sub(r"`.*?`", "", BLOCK.sub("", page.read_text("utf-8")))
        for file, anchor in re.findall(r"\]\((?!http)([\w./-]*)(?:#([^)]+))?\)", text):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert not broken
