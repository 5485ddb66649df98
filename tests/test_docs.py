"""The manual's links lead somewhere, and its command lines use flags that exist."""

import re
import shlex
from pathlib import Path

import pytest
import typer

from sketchd.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^ *```.*?^ *```", re.MULTILINE | re.DOTALL)
# In code, at the start of a line or after a prompt or a pipe; in prose, between backquotes.
COMMAND_LINE = re.compile(
    r"(?:^ {3,}|^\$ |\| |`|^(?=sketchd \S+ ['-]))sketchd ((?:[^`'\n#|]|'[^'\n]*')+)", re.MULTILINE
)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(
        r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", re.sub(r"`[^`\n]*`", "", prose(page))
    ):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def test_flags_exist():
    root, checked, unknown = typer.main.get_command(app), 0, []
    for page in PAGES:
        for line in COMMAND_LINE.findall(page.read_text(encoding="utf-8")):
            command, words = root, shlex.split(line.removesuffix("\\"))
            while words and words[0] in getattr(command, "commands", {}):
                command = command.commands[words.pop(0)]
            known = {flag for option in command.params for flag in option.opts + option.secondary_opts}
            flags = {word.partition("=")[0] for word in words if word.startswith("--")}
            flags -= {"--help"}
            checked += len(flags)
            unknown += [f"{page.name}: {flag} in `{line}`" for flag in flags - known]
    assert checked
    assert unknown == []


def test_the_architecture_names_real_paths_and_tables():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")

    def found(path):
        return [root / path for root in (ROOT / "daemon" / "sketchd", ROOT) if (root / path).exists()]

    paths, tables = re.findall(r"`(\w+/[\w/.]*)`", text), re.findall(r"`([A-Z_]+)` in `(\w+/[\w/.]+)`", text)
    assert len(tables) >= 3
    assert [path for path in paths if not found(path)] == []
    assert [name for name, path in tables if f"\n{name}" not in found(path)[0].read_text()] == []
