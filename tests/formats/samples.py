"""Random lines of each format. Nearly all are valid."""

import json

KEYS = [
    "7",
    "07",
    "192.0.2.7",
    "2001:db8::1",
    "The Third Man",
    'a"b\\c',
    "é€😀",
    "p=1",
    "#x",
    "tab\t",
    "\x00\x1f!",
]
FIELD_NAMES = ["path", "tt", "5xx", "-1", "é", "n" * 31, "n" * 32, *"abcdefhij"]
LINE_ALPHABET = b' \t\r\n",=\\{}[]:#-+.0e9ptgu'
STATSD_ALPHABET = b" \r\n|:@#,;=T-+.0escgm_"


def random_key(rng):
    return rng.choice(
        [*KEYS, "k" * rng.randint(1, 70), str(rng.getrandbits(rng.randint(1, 99))), "long" * 80]
    )


def random_members(rng):
    optional = {
        "delta": rng.choice([-1, 0, 3, 2**40, -(2**40)]),
        "p": rng.choice([1, 0.82, 1e-5]),
        "t": rng.choice([0, 1.7e9, round(rng.uniform(0, 2e9), 6)]),
        "group": random_key(rng),
        "labels": {
            name: rng.choice([*KEYS, "", "a,b=c"])
            for name in rng.sample(["dc", "host", "é"], rng.randint(0, 3))
        },
        "fields": {
            name: rng.choice([random_key(rng), "", "é" * rng.randint(85, 95), "x" + "😀" * 50])
            for name in rng.sample(FIELD_NAMES, rng.choice([0, 1, 2, 4, 16]))
        },
    }
    stream = rng.choice(["r1", "a.b-c", "ünï", 'q="', "s" * 200, f"s{rng.randrange(300)}"])
    return {"stream": stream, "key": random_key(rng)} | dict(
        rng.sample(list(optional.items()), rng.randint(0, 6))
    )


def random_object(rng):
    members = list(random_members(rng).items())
    rng.shuffle(members)
    separators = rng.choice([(",", ":"), (", ", ": "), (" ,\t", " : ")])
    return json.dumps(dict(members), ensure_ascii=rng.random() < 0.5, separators=separators).encode()


def random_text_line(rng):
    def spelled(value):
        bare = not set(value) & set(" \t,") and rng.random() < 0.7
        return value if bare else json.dumps(value, ensure_ascii=rng.random() < 0.5)

    members = random_members(rng)
    name = members["stream"] + "".join(
        f",{name}={spelled(value)}" for name, value in members.get("labels", {}).items()
    )
    options = [
        f"{name[0]}={spelled(str(value)) if name == 'group' else value}"
        for name, value in members.items()
        if name in ("p", "t", "group")
    ]
    options += [f"{name}={spelled(value)}" for name, value in members.get("fields", {}).items()]
    rng.shuffle(options)
    words = [
        name,
        spelled(members["key"]),
        *([str(members["delta"])] if "delta" in members else []),
        *options,
    ]
    return rng.choice([" ", " ", "\t", "  \t"]).join(words).encode()


def random_line(rng):
    line = rng.choice([random_text_line, random_text_line, random_object])(rng)
    return rng.choice(
        [line] * 10 + [b"", b"# note", b" \t", b"\xef\xbb\xbf" + line, b" " + line + b" ", line + b"\r"]
    )


def random_statsd_line(rng):
    def metric():
        kind = rng.choice(["s", "c", "g", "ms", "h", "d"])
        numbers = rng.choices(
            ["1", "0", "20", "0.25", "0.1", "+3", "-6", "-0.5", "1e3"], k=rng.choice([1, 1, 3])
        )
        return f":{random_key(rng) if kind == 's' else ':'.join(numbers)}|{kind}" + rng.choice(
            ["", "", "|@0.1", "|@0.4"]
        )

    tagged = ["a,dc=ams,disk=b", "a;disk=b;dc=ams", "a#dc=ams,disk=b", "a[disk=b,dc=ams].b"]
    name = rng.choice(["hits", "api.v2-x", "queue depth", "n" * 90, *tagged])
    sections = ["|#env:prod,canary", "|#", "|#r:/u/:id,r:a", "|T1700000000", "|c:ab12", "|card:low", "|@1"]
    line = (
        name
        + "".join(metric() for _ in range(rng.choice([1, 1, 1, 3])))
        + "".join(rng.sample(sections, rng.randint(0, 3)))
    )
    return rng.choice([line] * 10 + ["", line + "\r", "_e{1,1}:a|b", "_sc|db|0"]).encode()
