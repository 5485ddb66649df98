"""Every line of public_surface.txt is a promise to users: add lines, and do not change or remove them.

`python -m tests.test_public_surface` rewrites the file.
"""

import inspect
import re
from pathlib import Path
from typing import get_args

import msgspec

import sketchd
from sketchd.client.background import BlockingFeed
from sketchd.client.feeds import Feed

PINNED = Path(__file__).with_name("public_surface.txt")
MANUAL = Path(__file__).parents[1] / "docs" / "python.md"
INTERNAL_METHODS = {"Feed.__init__", "BlockingFeed.__init__"}  # Only a client constructs these.
PROTOCOLS = {"init", "enter", "exit", "aenter", "aexit", "iter", "next", "aiter", "anext"}


def signature(function):
    """Without annotations, whose text depends on the versions of libraries."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters))


def methods(cls):
    for name, member in vars(cls).items():
        full_name = f"{cls.__name__}.{name}"
        if full_name in INTERNAL_METHODS or (name.startswith("_") and name[2:-2] not in PROTOCOLS):
            continue
        if inspect.isfunction(member):
            yield f"{full_name}{signature(member)}{' async' * inspect.iscoroutinefunction(member)}"
        else:
            yield full_name


def fields(shape):
    """Those of a struct, and of every struct inside it."""
    if isinstance(shape, type) and issubclass(shape, msgspec.Struct):
        for field in msgspec.structs.fields(shape):
            yield f"{shape.__name__}.{field.name}"
            yield from fields(field.type)
    for argument in get_args(shape):
        yield from fields(argument)


def surface():
    lines = {f"sketchd.{name}" for name in sketchd.__all__}
    # Nobody names a feed's class, but clients return them.
    for cls in (*(getattr(sketchd, name) for name in sketchd.__all__), BlockingFeed, Feed):
        lines.update(fields(cls) if issubclass(cls, msgspec.Struct) else methods(cls))
    return sorted(lines)


def test_the_surface_is_as_promised():
    assert surface() == PINNED.read_text(encoding="utf-8").splitlines()


def test_the_manual_names_every_method():
    manual = MANUAL.read_text(encoding="utf-8")
    names = {name for cls in (sketchd.Client, sketchd.Engine) for name in vars(cls) if name[0] != "_"}
    unnamed = [name for name in names if f"`{name}(" not in manual and f"`{name}`" not in manual]
    assert unnamed == []


def test_the_two_clients_have_the_same_methods():
    blocking, awaitable = (
        {
            line.partition(".")[2].removesuffix(" async")
            for line in methods(cls)
            if not re.search("enter__|exit__", line)
        }
        for cls in (sketchd.Client, sketchd.AsyncClient)
    )
    assert blocking == awaitable


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in surface()), encoding="utf-8")
