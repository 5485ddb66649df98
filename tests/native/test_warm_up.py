"""A kernel that `warm_up` misses would compile in the middle of serving."""

import subprocess
import sys

SCRIPT = """
import gc
import numpy as np
from numba.core.dispatcher import Dispatcher
from sketchd import Engine

def compiled():
    kernels = [each for each in gc.get_objects() if isinstance(each, Dispatcher)]
    return {(kernel.__name__, str(signature)) for kernel in kernels for signature in kernel.signatures}

streams = [{"match": "numbers", "numeric": True}, {"match": "long", "key_bytes": 63}]
streams.append({"match": "flows", "fields": ["port"]})
engine = Engine(streams=streams, clock="event")
engine.warm_up()
warmed = compiled()
random, rows = np.random.default_rng(0), 20_000
kinds = {
    "plain": {},
    "numbers": {},
    "deleted": {"deltas": random.choice([1, 1, -1], rows)},
    "long": {"deltas": random.choice([1, 1, -1], rows)},
    "uncertain": {"p": random.random(rows)},
    "grouped": {"groups": np.arange(rows) % 50},
    "flows": {"deltas": random.integers(1, 1500, rows), "fields": {"port": np.arange(rows) % 50}},
}
for second in range(0, 400, 10):
    for stream, more in kinds.items():
        keys = random.integers(0, 10**6, rows)
        times = 1.7e9 + second + 10 * random.random(rows)
        keys += 10**18 * (stream == "long")
        keys = keys.astype(str) if second % 20 else keys
        engine.add(stream, keys, t=times, labels={"n": str(second % 3)}, **more)
queries = ["distinct(#)", "count(#)", "topk(3, #)", "sample(3, #)", "selfjoin(#)", "join(#, plain)"]
queries += ["distinct(# - plain[1m]) by (n)", "frequency(#, 1)", "moment(3, #)", "jaccard(#, plain)"]
for window in ("", "[277s]", "[last 50]"):
    for stream in kinds:
        for query in queries:
            engine.query(query.replace("#", stream + window))
    engine.query(f'count(flows{{port="7"}}{window})')
    engine.query(f"distinct(flows{window}) by (port)")
    engine.query(f"spreaders(3, grouped{window})")
    engine.query(f"quantile(0.5, numbers{window})")
assert warmed
assert compiled() == warmed, compiled() - warmed
"""


def test_warming_up_reaches_every_kernel_that_updates_and_queries_use():
    finished = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=300)

    assert finished.returncode == 0, finished.stderr
