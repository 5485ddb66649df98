"""Starts the demo's parts, feeds the daemon over real sockets, and stops everything at the end."""

import random
import signal
import socket
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from importlib.util import find_spec

from sketchd.cli.alert import event_line
from sketchd.cli.demo import sites, traffic, visitors
from sketchd.cli.demo.children import SERVE_READY, Child, sketchd
from sketchd.cli.output import warn
from sketchd.client import Client
from sketchd.client.transport import DEFAULT_URL
from sketchd.model.addresses import parse_address
from sketchd.model.messages import SketchdError

_STEP_SECONDS = 0.1
_DATAGRAM_BYTES = 1400


def run_demo(port: int, listen: Mapping[str, str], data_dir: str | None, cluster: bool) -> None:
    if "off" in listen.values():
        raise SketchdError("bad_argument", "the demo uses HTTP, UDP and TCP, so none of them can be off")
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    flags = [word for name, address in listen.items() for word in (f"--{name}", address)]
    serve = ["serve", "--clock", "wall", "--statsd", "off", "--flows", "off"]
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        print("Starting the daemon...", flush=True)
        folder = data_dir or stack.enter_context(tempfile.TemporaryDirectory(prefix="sketchd-demo-"))
        flags += ["--data-dir", folder]
        children = [sites.start_broker(stack)] if cluster else []
        flags += ["--nats", children[0].address(), "--hub"] if cluster else []
        children.append(stack.enter_context(Child("daemon", sketchd(*serve, *flags), SERVE_READY)))
        client = stack.enter_context(Client(children[-1].address()))
        takers = {client: 1}
        if cluster:
            children += (started := sites.start_sites(stack, serve, children[0].address()))
            clients = [stack.enter_context(Client(site.address())) for site in started]
            takers = dict(zip(clients, sites.SHARES.values(), strict=True))
            for name, q in sites.RULES.items():
                client.register(name, q)
        has_past = cluster or any(stream.name == visitors.STREAM for stream in client.streams())
        for taker in takers:
            for name, settings in traffic.STREAMS.items():
                taker.declare(name, **settings)
        dashboard = _start_dashboard(stack, port, client.url)
        made_up = traffic.Traffic()
        if not has_past:
            print("Making up the last week...", flush=True)
            client.send_lines(made_up.visitors.week(time.time()))
        for name, rule in traffic.RULES.items():
            client.register(name, **rule)
        if dashboard:
            children.append(dashboard)
            print(f"Dashboard: {dashboard.address()}")
        if dashboard and not has_past:
            print(f"Last week: {dashboard.address()}/stream?stream={visitors.STREAM}&span=7d")
        _introduce(client.url)
        _play(client, made_up, takers, children)


def _start_dashboard(stack: ExitStack, port: int, url: str) -> Child | None:
    if find_spec("streamlit") is None:
        warn('the dashboard needs an extra, so the demo runs without it: pip install "sketchd[dashboard]"')
        return None
    command = sketchd("dashboard", "--port", str(port), "--url", url)
    return stack.enter_context(Child("dashboard", command, r"Dashboard: (http://\S+)"))


def _introduce(url: str) -> None:
    flag = "" if url == DEFAULT_URL else f" --url {url}"
    print(f"Daemon:    {url}")
    print(f"Try:       sketchd query 'distinct((r1 & r2) - r3)'{flag}")
    print(f"A flood begins in {traffic.FLOOD_START} seconds. Ctrl-C stops everything.", flush=True)


def _play(
    client: Client, made_up: traffic.Traffic, takers: Mapping[Client, int], children: Sequence[Child]
) -> None:
    """`takers` has each daemon that gets traffic, with its share."""
    bound, shares = [taker.status().listeners for taker in takers], list(takers.values())
    with ExitStack() as stack:
        tcps = [stack.enter_context(socket.create_connection(parse_address(one["tcp"][0]))) for one in bound]
        udps = [stack.enter_context(_connect_udp(one["udp"][0])) for one in bound]
        events = stack.enter_context(client.alerts())
        began = previous = time.monotonic()
        while True:
            if event := events.get(_STEP_SECONDS):
                print(event_line(event), flush=True)
            for child in children:
                child.check()
            now = time.monotonic()
            # After a laptop's sleep, the traffic that was missed must not come all at once.
            elapsed, span, previous = now - began, min(now - previous, 1), now
            with suppress(ConnectionError):  # The next check tells why the daemon went away.
                for datagram in _datagrams(made_up.routers(elapsed, span, time.time())):
                    random.choices(udps, shares)[0].send(datagram)
                lines = "".join(f"{line}\n" for line in made_up.applications(elapsed, span))
                random.choices(tcps, shares)[0].sendall(lines.encode())


def _connect_udp(address: str) -> socket.socket:
    host, port = parse_address(address)
    udp = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    udp.connect((host, port))
    return udp


def _datagrams(lines: Iterable[str]) -> Iterator[bytes]:
    held = ""
    for line in lines:
        if len(held) + len(line) >= _DATAGRAM_BYTES:
            yield held.encode()
            held = ""
        held += f"{line}\n"
    if held:
        yield held.encode()
