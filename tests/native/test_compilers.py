"""Children compile what the cache lacks, end with their parent, and only cost time if they fail."""

import os
import signal
import socket

import pytest

from sketchd.native.jit import usable_cores
from tests.native.kernels import COMPILED_BY_A_CHILD, SOURCE, WARM, Programs


@pytest.fixture
def programs(tmp_path):
    return Programs(tmp_path)


def in_children(programs, code):
    """Has each child run `code` as it imports the kernels."""
    programs.source.write_text(f"import os, socket, sys\nif sys.argv[0] != '-c':\n    {code}\n{SOURCE}")


@pytest.fixture
def stuck_child(programs):
    """Children connect to a socket, and then wait for good or until the test closes it."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(120)
        in_children(programs, f"line = socket.create_connection({server.getsockname()}); line.recv(1)")

        def accept():
            line, _ = server.accept()
            line.settimeout(120)
            return line

        yield accept


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot choose cores here")
def test_one_core_has_one_child_and_a_warm_start_has_none(programs):
    script = "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); start(use, use)"

    assert programs.run(script) == COMPILED_BY_A_CHILD
    assert programs.log.count("compiling kernels") == 1
    assert programs.run(script) == WARM


@pytest.mark.skipif(usable_cores() < 2, reason="needs two cores")
def test_two_steps_compile_at_once(programs, stuck_child):
    process = programs.launch("start(lambda: tiny.double(1), lambda: tiny.triple(1))")
    with stuck_child(), stuck_child():
        pass

    assert programs.finish(process) == {"compiled_here": False, "children": 2}


def test_children_compile_for_the_body_and_no_longer(programs):
    script = """
async def run():
    async with warmed_up([]):
        tiny.double(1)
    assert not compiles.buffer
    tiny.triple(1)
asyncio.run(run())
"""
    assert programs.run(script) == {"compiled_here": True, "children": 1}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_busy_child_ends_with_its_parent(programs, stuck_child, number):
    script = "import signal; signal.signal(signal.SIGINT, signal.SIG_DFL); start(use)"
    with programs.launch(script) as process, stuck_child() as line:
        process.send_signal(number)
        assert line.recv(1) == b""

    assert programs.entries() == []


def test_a_child_that_dies_is_not_replaced(programs):
    in_children(programs, "os.kill(os.getpid(), 9)")

    assert programs.run("start(use)") == {"compiled_here": True, "children": 1}
    assert programs.log.count("a compiling process failed") == 1
    assert programs.run("start(use)") == WARM


def test_a_child_that_cannot_start_only_costs_time(programs):
    assert programs.run("with ChildCompilers(2, python='./missing'): use()")["compiled_here"]


def test_a_child_that_finds_newer_sources_is_not_believed(programs):
    newer = SOURCE.replace("number * factor", "number + factor")

    assert programs.run(f"open('tiny.py', 'w').write({newer!r}); start(use)")["compiled_here"]


def test_an_error_in_a_kernel_is_raised_in_the_parent(programs):
    script = """
try:
    start(lambda: tiny.mistyped(1))
except numba.TypingError as error:
    assert "no_such_thing" in str(error)
else:
    sys.exit("it compiled")
"""
    assert programs.run(script)["children"] == 1
