"""Backups of real daemons, and all that can be wrong with one."""

import contextlib
import gzip
import http.client
import io
import os
import resource
import socket
import subprocess
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest
from msgspec.structs import replace

from sketchd import AsyncClient, Client, SketchdError
from sketchd.model.backup_file import Member, Reader, packed
from sketchd.storage.codec import frames
from sketchd.storage.restoring import restore
from tests.brokers import Brokers
from tests.cli.commands import running, sketchd
from tests.daemons import SKETCHD, wait_until
from tests.outside import program
from tests.storage import torture
from tests.storage.forked import ForkedDaemon
from tests.storage.test_daemon import limit_files
from tests.storage.test_damage import flip
from tests.storage.torture import START, Sender, deliver, outcome, request_number

PAST = f"/v1/query?q=count(users[1m])&at={START + 30}"


def replaying(folder, config=None):
    return ForkedDaemon("--clock", "event", "--data-dir", folder, config=config)


def backup_of(daemon):
    file = io.BytesIO()
    with Client(daemon.url) as client:
        assert client.backup(file) == file.tell()
    return file.getvalue()


def unpack(data, folder):
    restore(io.BytesIO(data).read, folder)
    return folder


@contextlib.contextmanager
def with_a_past(folder):
    """It has a snapshot, a file of history, and a journal after them."""
    with replaying(folder) as daemon:
        daemon.send([f"users ann t={START}", f"users bob t={START + 86_400}"])
        daemon.stop()
        daemon.start().send("users cy")
        yield daemon


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    with with_a_past(tmp_path_factory.mktemp("source")) as daemon:
        yield daemon


@pytest.fixture(scope="module")
def good(source):
    return backup_of(source)


def test_a_backup_under_load_restores_to_one_acknowledged_commit(tmp_path):
    sender, taken = Sender(), []
    with replaying(tmp_path / "live", torture.CONFIG) as daemon, ThreadPoolExecutor(1) as pool:
        sender.url, sending = daemon.url, pool.submit(sender.run)
        try:
            for enough in (22, 40):
                wait_until(lambda enough=enough: len(sender.replies) >= enough, "enough requests", 120)
                acknowledged, data = len(sender.replies), backup_of(daemon)
                taken.append((acknowledged, data, len(sender.replies)))
        finally:
            sender.stopping.set()
        sending.result()
        assert daemon.status()["storage"]["snapshots"] > 1

    with replaying(tmp_path / "calm", torture.CONFIG) as calm:
        done = 0
        for least, data, most in taken:
            with replaying(unpack(data, tmp_path / str(least)), torture.CONFIG) as restored:
                assert restored.status()["storage"]["warnings"] == []
                # Only what was under way is sent again. It counts once, since the backup has its key.
                for number in range(least, most + 1):
                    deliver(restored.url, number, request_number(number))
                for number in range(done, done := max(done, most + 1)):
                    deliver(calm.url, number, request_number(number))
                assert outcome(restored) == outcome(calm)
        assert outcome(calm)["events"]


def test_a_stalled_backup_stops_nothing_and_outlasts_pruning_and_compaction(tmp_path):
    def fill(day):
        for part in range(4):
            daemon.send(
                [f"big{part} {os.urandom(100).hex()} t={START + day * 86_400}" for _ in range(10_000)]
            )

    with with_a_past(live := tmp_path / "live") as daemon:
        fill(2)
        daemon.config_path.write_text("[storage]\nsnapshot_after_bytes = 1024")
        daemon.stop()
        daemon.start()
        with contextlib.closing(http.client.HTTPConnection(urlsplit(daemon.url).netloc)) as connection:
            connection.request("GET", "/v1/backup")
            response = connection.getresponse()
            assert response.length > 6 << 20, "the sockets would hold all of it"
            snapshot = max(live.glob("snapshot-*[0-9]"))
            daemon.request("DELETE", "/v1/streams/users")

            def has_moved_on():
                for part in range(4):
                    daemon.request("DELETE", f"/v1/streams/big{part}")
                fill(3)
                return not list(live.glob(f"journal-{snapshot.name[-16:]}"))

            wait_until(has_moved_on, "the old journal to be pruned", 120)
            wait_until(lambda: not any(name.startswith("2023-11-14") for name in indexed(daemon)))
            kept = set(live.glob("history/*"))
            restore(response.read, tmp_path / "restored")
        # Not those that were there as it began, since a compaction may have been under way.
        history = {live / "history" / path.name for path in tmp_path.glob("restored/history/*")}
        assert history <= kept
        assert any(path.name.startswith("2023-11-14") for path in history)
        wait_until(lambda: not any(path.exists() for path in history), "the replaced files to go")
    with replaying(tmp_path / "restored") as restored:
        assert (restored.value("count(users)"), restored.value("count(big3)")) == (3, 10_000)
        assert restored.get(PAST)["results"][0]["value"] == 1


def indexed(daemon):
    return [name.removeprefix("history/") for name, *_ in Reader(io.BytesIO(backup_of(daemon)).read).files()]


async def test_the_commands_make_and_restore_a_tar_file(source, tmp_path):
    rule = {"q": "count(users) > 1"}
    source.request("PUT", "/v1/standing/crowd", rule)
    source.request("PUT", "/v1/streams/declared", {"k": 64})
    made = sketchd(source.url, "backup", file := tmp_path / "backup.tar")
    assert (made.returncode, made.stdout[:5], file.stat().st_mode & 0o777) == (0, "Wrote", 0o600)
    async with AsyncClient(source.url) as client:
        assert await client.backup(tmp_path / "again.tar") == file.stat().st_size
    with tarfile.open(file) as archive:
        archive.extractall(tmp_path / "by-tar", filter="data")
    subprocess.run(["sha256sum", "--check", "--quiet", "SHA256SUMS"], cwd=tmp_path / "by-tar", check=True)

    done = sketchd(source.url, "restore", "-", "--data-dir", tmp_path / "a/b", stdin=file.read_bytes())
    assert f"sketchd serve --data-dir {tmp_path}/a/b --clock event\n" in done.stdout
    with replaying(tmp_path / "a/b") as restored:
        assert restored.get("/v1/standing/crowd")["q"] == rule["q"]
        assert restored.get("/v1/streams")["streams"][0]["settings"]["k"] == 64
        assert restored.get(PAST) == source.get(PAST)
        with pytest.raises(SketchdError, match="a sketchd is using"):
            unpack(file.read_bytes(), tmp_path / "a/b")
    refused = sketchd(source.url, "restore", file, "--data-dir", tmp_path / "a/b")
    assert (refused.returncode, "is not empty: it holds history" in refused.stderr) == (1, True)


def repacked(data, *more, **changes):
    reader = Reader(io.BytesIO(data).read)
    files = [Member(name, size, list(pieces)) for name, size, pieces in reader.files()]
    return b"".join(packed(replace(reader.label, **changes), [*files, *more])[1])


def header_of(data, prefix):
    with tarfile.open(fileobj=io.BytesIO(data)) as archive:
        return next(member for member in archive if member.name.startswith(prefix))


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def as_a_link(data):
    header = header_of(data, "journal")
    header.type, header.linkname = tarfile.SYMTYPE, "../outside"
    return data[: header.offset] + header.tobuf(tarfile.GNU_FORMAT) + data[header.offset_data :]


HARMS = {
    "it is empty": lambda data: b"",
    "not a file that `sketchd backup` wrote": lambda data: b"<html>Log in</html>" * 99,
    "compressed with gzip": gzip.compress,
    r"snapshot-\d+ fails its checksum": lambda data: flipped(data, header_of(data, "snapshot").offset_data),
    r"parquet fails its checksum": lambda data: flipped(data, header_of(data, "history").offset_data + 9),
    "header of a file is malformed": lambda data: flipped(data, header_of(data, "journal").offset + 9),
    "does not hold the files that": lambda data: (
        data[: header_of(data, "history").offset] + data[header_of(data, "SHA256SUMS").offset :]
    ),
    "'../outside', which is no file": lambda data: repacked(data, Member("../outside", 1, [b"x"])),
    "'history/../../outside', which": lambda data: repacked(data, Member("history/../../outside", 0, [])),
    r"'journal-\d+', which is no file": as_a_link,
    "twice": lambda data: repacked(data, Member(header_of(data, "journal").name, 0, [])),
    "use a newer sketchd": lambda data: repacked(data, format=frames.VERSION + 1),
}


@pytest.mark.parametrize("cause", HARMS)
def test_a_bad_file_is_refused_with_its_cause_and_leaves_nothing(good, tmp_path, cause):
    for folder in (tmp_path, tmp_path / "new/data"):
        with pytest.raises(SketchdError, match=cause):
            unpack(HARMS[cause](good), folder)
        assert list(tmp_path.iterdir()) == []


def test_a_backup_that_is_cut_anywhere_is_refused(good):
    for size in [*range(512, len(good), 256), 20, len(good) - 1]:
        with pytest.raises(SketchdError, match="cut off"):
            list(Reader(io.BytesIO(good[:size]).read).files())


def test_an_export_is_no_backup(source, tmp_path):
    sketchd(source.url, "export", file := tmp_path / "export")
    done = sketchd(source.url, "restore", file, "--data-dir", tmp_path / "data")
    assert (done.returncode, "is an export, not a backup; `sketchd import`" in done.stderr) == (2, True)
    assert list(tmp_path.iterdir()) == [file]


def test_a_restore_that_fills_the_disk_leaves_nothing(good, tmp_path):
    done = subprocess.run(
        [SKETCHD, "restore", "-", "--data-dir", tmp_path / "data"],
        input=good,
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert (done.returncode, b"File too large" in done.stderr, list(tmp_path.iterdir())) == (1, True, [])


@pytest.mark.parametrize("ending", ["terminate", "kill"])
def test_no_daemon_starts_on_half_a_restore(good, tmp_path, ending):
    with running("", "restore", "-", "--data-dir", tmp_path) as command:
        command.process.stdin.write(good[: header_of(good, "history").offset])
        wait_until(lambda: list(tmp_path.glob("journal-*")), "the restore to be under way")
        getattr(command.process, ending)()
        command.process.wait()
    if ending == "terminate":
        assert list(tmp_path.iterdir()) == []
    else:
        with pytest.raises(AssertionError, match="`sketchd restore` did not finish"), replaying(tmp_path):
            pass


@pytest.mark.parametrize("cause", ["cut off", "not a file that", "fails its checksum"])
def test_a_failed_download_keeps_the_earlier_file(good, tmp_path, cause):
    body = {"cut off": good[:-2000], "not a file that": b"Log in"}.get(cause, flipped(good, 1600))

    def answer():
        with server.accept()[0] as connection:
            connection.recv(1 << 16)
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(good), body))

    (file := tmp_path / "backup.tar").write_bytes(good)
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=answer, daemon=True).start()
        done = sketchd(f"http://127.0.0.1:{server.getsockname()[1]}", "backup", file)
    assert (done.returncode, cause in done.stderr) == (1, True)
    assert (list(tmp_path.iterdir()), file.read_bytes()) == ([file], good)


def test_a_daemon_that_stores_nothing_or_cannot_store_says_so(tmp_path):
    with ForkedDaemon() as daemon, pytest.raises(SketchdError, match="has no data directory"):
        backup_of(daemon)
    with replaying(tmp_path) as daemon:
        limit_files(daemon, 5000)
        assert daemon.request("POST", "/v1/updates", "\n".join(f"s k{n} t=1" for n in range(9000)))[0] == 503
        with pytest.raises(SketchdError, match="cannot write to the data directory: File too large"):
            backup_of(daemon)


@pytest.mark.parametrize("harm", ["journal-* is missing", "snapshot-* is corrupt", "history/* is missing"])
def test_damage_under_a_running_daemon_fails_one_backup_and_is_in_none(tmp_path, harm):
    def retried():
        with contextlib.suppress(SketchdError):
            return backup_of(daemon)

    with with_a_past(tmp_path / "live") as daemon:
        backup_of(daemon)
        file = max((tmp_path / "live").glob(harm.split()[0]))
        file.unlink() if "missing" in harm else flip(file, 200)
        with pytest.raises(SketchdError, match=f"{file.name} .*{harm.partition(' ')[2]}"):
            backup_of(daemon)
        data = wait_until(retried, "a backup")
    with replaying(unpack(data, tmp_path / "restored")) as restored:
        assert (restored.value("count(users)"), restored.status()["storage"]["warnings"]) == (3, [])


def test_a_hub_takes_a_restored_site_at_once_for_the_one_that_it_was(tmp_path):
    def member(*flags):
        config = '[cluster]\npublish_every = "100ms"\nlate_after = "1h"'
        return ForkedDaemon("--nats", brokers.url, *flags, config=config)

    def shows(count):
        query = "/v1/query?missing_ok=true&q=count(users)"
        wait_until(lambda: hub.get(query)["results"][0]["value"] == count, f"the hub to count {count}")

    with Brokers(program("nats-server")) as brokers, member("--hub") as hub:
        with member("--site", "ams", "--data-dir", tmp_path / "live") as site:
            site.send("users ann")
            data = backup_of(site)
            site.send("users bob\nusers cy")
            shows(3)
        with member("--site", "ams", "--data-dir", unpack(data, tmp_path / "restored")) as site:
            shows(1)
            site.send("users di")
            shows(2)
            assert hub.query("count(users)")["warnings"] == []
            assert site.status()["cluster"]["broker"]["error"] is None
