import ast
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions, version
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.daemons import ANY_PORT, SKETCHD, free_port

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
OWN = {"sketchd", "sketchd_dashboard", "tests", "benchmarks", "studies"}
# The extras whose packages each folder may import. The first folder that holds a file applies.
EXTRAS_BY_FOLDER = {
    "daemon/sketchd/cluster": ["cluster"],
    "daemon/sketchd/ingest/sources/postgres": ["postgres"],
    "daemon": [],
    "dashboard": ["dashboard"],
    **{folder: list(EXTRAS) for folder in ("tests", "benchmarks", "studies")},
}


def requirements(*extras):
    return [*map(Requirement, PROJECT["dependencies"] + [line for name in extras for line in EXTRAS[name]])]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_the_long_studies_still_import():
    """Nothing else here runs them, so a rename would break one unseen."""
    paths = [path for folder in ("benchmarks", "studies") for path in (ROOT / folder).rglob("*.py")]
    modules = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    modules += ["tests.installs", "tests.storage.torture", "tests.dashboard.screenshots"]
    code = f"import {', '.join(modules)}"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def test_every_import_is_a_declared_dependency():
    providers, undeclared, seen = packages_distributions(), [], set()
    for folder, extras in EXTRAS_BY_FOLDER.items():
        declared = {canonicalize_name(requirement.name) for requirement in requirements(*extras)}
        paths = set((ROOT / folder).rglob("*.py")) - seen
        assert paths, folder
        seen |= paths
        for path in paths:
            for module in set(imports_of(path)) - sys.stdlib_module_names - OWN:
                if not declared & {*map(canonicalize_name, providers.get(module, [module]))}:
                    undeclared.append(f"{path.relative_to(ROOT)}: {module}")
    assert undeclared == []


def test_what_users_install_has_lower_bounds():
    for requirement in requirements("cluster", "dashboard", "postgres"):
        assert any(clause.operator == ">=" for clause in requirement.specifier), requirement


def test_the_version_is_the_installed_one():
    assert subprocess.check_output([SKETCHD, "--version"], text=True) == f"sketchd {version('sketchd')}\n"


@pytest.mark.parametrize(
    ("missing", "command", "extra"),
    [
        ("streamlit", "dashboard --port 0", "dashboard"),
        (
            "nats",
            f"serve --http {ANY_PORT} --udp off --tcp off --no-persist --hub --nats {{broker}}",
            "cluster",
        ),
        ("psycopg", f"check {ROOT / 'config' / 'postgres.toml'}", "postgres"),
    ],
)
def test_a_command_that_needs_an_extra_names_it(missing, command, extra):
    program = f"import sys; sys.modules[{missing!r}] = None; from sketchd.cli import main; main()"
    arguments = command.format(broker=f"nats://127.0.0.1:{free_port()}").split()
    done = subprocess.run(
        [sys.executable, "-c", program, *arguments], capture_output=True, text=True, timeout=120
    )
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert f"sketchd[{extra}]" in line
