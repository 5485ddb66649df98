"""Several files and several streams in one `send`."""

import gzip

import pytest

from sketchd.cli.sending.input_file import CHUNK_BYTES
from sketchd.model.messages import SketchdError
from tests.cli.commands import counts, sent_here
from tests.daemons import Daemon


@pytest.fixture
def send(daemon, tmp_path):
    def send(flags, *contents, url=daemon.url):
        paths = [tmp_path / f"file{number}" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content)
        return sent_here(url, *paths, *flags.split())

    return send


@pytest.mark.parametrize("rows", [1, CHUNK_BYTES // 4])
def test_each_stream_has_its_own_columns_and_those_before_the_first(daemon, send, rows):
    flags = f"--label dc=dc --stream from{rows} --key a --delta n --stream to{rows} --key b --field a"
    summary = send(flags, b"a,b,n,dc\n" + b"x,y,5,ams\n" * rows + b"z,,1,ams\n")
    assert counts(daemon, f'from{rows}{{dc="ams"}}') == {"x": 5 * rows, "z": 1}
    assert counts(daemon, f'to{rows}{{dc="ams", a="x"}}') == {"y": pytest.approx(rows, rel=0.1)}
    assert [(one["line"], one["reason"]) for one in summary["errors"]] == [
        (rows + 2, f"for to{rows}, the key is empty")
    ]


@pytest.mark.parametrize(
    ("stream", "flags"),
    [
        ("order_a", "--key a --delta n --stream order_a"),
        ("order_b", "--delta n --stream order_b --key a"),
        ("order_c", "--key n --stream=order_c --key=a --delta n"),
    ],
)
def test_with_one_stream_the_flags_may_stand_in_any_order(daemon, send, stream, flags):
    send(flags, b"a,n\nx,5\n")
    assert counts(daemon, stream) == {"x": 5}


def test_a_stream_without_a_key_is_named(send):
    with pytest.raises(SketchdError, match="needs --key COLUMN for second"):
        send("--stream first --key a --stream second", b"a,n\nx,5\n")


def test_each_file_has_its_own_format_and_its_name_in_rejects(daemon, send):
    files = [b"k,n\na,1\n", b"", gzip.compress(b"n;k\n1;b\n1;\n"), b'{"k": "a"}', b"[\n]\n"]
    (error,) = send("--stream several --key k", *files)["errors"]
    assert (error["line"], error["reason"]) == (3, "in file2, the key is empty")
    assert counts(daemon, "several") == {"a": 2, "b": 1}


def test_a_later_file_that_lacks_a_column_stops_all_of_them(daemon, send):
    with pytest.raises(SketchdError, match="file1: there is no column 'k'"):
        send("--stream none_of_several --key k", b"k,n\na,1\n", b"m,n\nb,1\n")
    assert counts(daemon, "none_of_several") == {}


def test_whole_rows_are_the_same_in_any_format_and_order(daemon, send):
    send("--stream same_rows --key *", b"id,name,note\n1,ann,\n", b'{"name": "ann", "id": 1, "note": null}')
    assert list(counts(daemon, "same_rows").values()) == [2]


def test_a_time_may_have_two_columns(send):
    files = [
        b"k,date,time\na,2024-03-13,10:00:00\n",
        b"k;date;time\na;13.03.2024;10.00.01\n",
        b"k,date,time\na,3/13/2024,10:00:02 AM\na,3/13/2024,\n",
        b'k,"date,time"\na,2024-03-13 10:00:03\n',
    ]
    with Daemon("--clock", "event") as daemon:
        for second, file in enumerate(files):
            assert send("--stream s --key k --time date,time", file, url=daemon.url)["accepted"] == 1
            assert daemon.status()["time"] == 1710324000 + second
        assert not send("--stream rows --key * --time date,time", files[0], url=daemon.url)["rejected"]
        assert [one["settings"]["key_bytes"] for one in daemon.get("/v1/streams")["streams"]] == [63, 15]
