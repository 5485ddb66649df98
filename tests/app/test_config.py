import re
import subprocess
from pathlib import Path

import pytest

from sketchd.app.config import load_config
from sketchd.model.messages import SketchdError
from tests.certificates import issue_certificate
from tests.daemons import SKETCHD, Daemon

EXAMPLES = Path(__file__).parents[2] / "config"
RULE = '[[standing]]\nname = "r"\nq = "distinct(a) > 1"\n'
RECEIVER = '[[receivers]]\nname = "chat"\ntype = "webhook"\n'


@pytest.fixture
def load(tmp_path):
    def load(content="", flags=None, **environ):
        path = tmp_path / "f.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path, flags or {}, environ)

    return load


def test_the_defaults_listen_on_loopback_only():
    listen = load_config(None, {}, {}).listen
    bound = {name: listen.addresses(name) for name in ("http", "udp", "tcp", "unix", "statsd", "flows")}
    lines = ["127.0.0.1:7070"]
    assert bound == {
        "http": ["127.0.0.1:7071"],
        "udp": lines,
        "tcp": lines,
        "unix": [],
        "statsd": [],
        "flows": [],
    }


def test_flags_beat_variables_which_beat_the_file(load):
    file = 'seed = 1\nclock = "event"\n[listen]\nudp = "a:1"\ntcp = "a:1"\nhttp = "a:1"\n'
    environ = {"SKETCHD_SEED": "2", "SKETCHD_UDP": "b:2", "SKETCHD_TCP": "b:2", "SKETCHD_MAX_SERIES": "5"}
    config = load(file, {"seed": 0, "udp": "off", "http": None}, **environ, SKETCHD_STATSD="c:3, unix:/s")
    assert (config.general.seed, config.general.clock, config.limits.max_series) == (0, "event", 5)
    assert (config.listen.udp, config.listen.tcp, config.listen.http) == ("off", "b:2", "a:1")
    assert config.listen.addresses("statsd") == ["c:3", "unix:/s"]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(load, encoding, newline, caplog):
    text = f'{RULE}summary = """über\n25°"""\n'.replace("\n", newline)
    assert load(text.encode(encoding)).standing[0].given.summary == "über\n25°"
    assert ("was read as" in caplog.text) == (encoding in ("utf-16-be", "utf-16-le", "cp1252"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("sed = 1", "unknown key `sed`; did you mean `seed`?"),
        ('http = "a:1"', "`http` belongs under [listen]"),
        ("[limits]\nseed = 1", "`seed` belongs at the top"),
        ('[listen]\nhtp = "a:1"', "[listen]: unknown key `htp`; did you mean `http`?"),
        ('[listen]\nudp = "7070"', "[listen]: `udp`: '7070' is not an address"),
        ("[listen]\ntcp = 7070", "[listen]: `tcp`: expected `str`, got `int`"),
        ("[limits]\nmax_series = 0", "[limits]: `max_series`: expected `int` >= 1"),
        ('clock = "real"', "`clock`: must be event or wall, not 'real'"),
        ('timezone = "utc"', "did you mean `UTC`?"),
        ('timezone = "Europe/Amsterdm"', "did you mean `Europe/Amsterdam`?"),
        ("[streams]\nk = 64", "start each entry with [[streams]]"),
        ("[[listen]]", "start it with [listen]"),
        (
            '[[streams]]\n[[streams]]\nhorizont = "1h"',
            "entry 2: unknown setting `horizont`; did you mean `horizon`?",
        ),
        ('[[mappings]]\nstream = "s"\nkey = "scr"', "[[mappings]] entry 1"),
        ('[[standing]]\nq = "count(a)"', "[[standing]] entry 1: it needs a name"),
        ('[[standing]]\nname = "r"', "[[standing]] `r`: `q` is missing"),
        ('[[standing]]\nname = "r"\nq = "count(a))"', "(at character 9 of the query)"),
        ('[[standing]]\nname = "r"\nq = "count(a)"\nfor = "1s"', "`for` is for alerts"),
        (RULE + RULE, "entry 2: an earlier entry is named `r` too"),
        (RULE + 'for = "10"', "`r`: `for`: '10' is not a duration"),
        (RULE + 'every = "0s"', "`every` must be at least 10ms"),
        (RULE + 'clear = "count(a)"', "`clear` must be a condition"),
        (RULE + "confidant = true", "did you mean `confident`?"),
        (
            RULE + 'notify = ["cht"]\n' + RECEIVER + 'url = "http://h/"',
            "no receiver `cht`; did you mean `chat`?",
        ),
        (RECEIVER + 'url = "h/SECRET"', "[[receivers]] `chat`: `url` must look like"),
        ("seed = 1\nseed 2", "not valid TOML: Expected '=' after a key in a key/value pair (at line 2"),
        ("clock = \u201cwall\u201d", r"'\u201c' stands there"),
        ("seed = 1\n# über".encode("cp850"), "line 2 is not UTF-8"),
    ],
)
def test_a_refusal_names_the_file_the_place_and_the_cause(load, content, message):
    with pytest.raises(SketchdError, match=rf"f\.toml: .*{re.escape(message)}") as refusal:
        load(content)
    assert "SECRET" not in str(refusal.value)


def test_a_bad_flag_or_variable_is_named(load):
    with pytest.raises(SketchdError, match=r"^--http: .*not an address"):
        load(flags={"http": "nowhere"})
    with pytest.raises(SketchdError, match=r"^SKETCHD_SEED: .*expected `int`"):
        load(SKETCHD_SEED="many")
    with pytest.raises(SketchdError, match=r"^SKETCHD_NOTIFY: .*expected true or false"):
        load(SKETCHD_NOTIFY="yes")


def test_no_persist_has_a_variable_of_its_own_name():
    with Daemon(env={"SKETCHD_NO_PERSIST": "1"}, persist=True) as daemon:
        assert daemon.request("POST", "/v1/updates", "users ann")[0] == 200
        assert not (daemon.data_home / "sketchd").exists()


def check(path):
    return subprocess.run([SKETCHD, "check", path], capture_output=True, text=True, check=False)


def test_check_accepts_the_example_with_every_comment_switched_on(tmp_path):
    issue_certificate(tmp_path)
    text = (EXAMPLES / "sketchd.toml").read_text().replace("/etc/sketchd", str(tmp_path))
    text = text.replace('_token = "..."', '_token = "a-token-of-my-own-making"')
    (tmp_path / "all.toml").write_text(re.sub(r"^# (?=\[\[|\w+ = )", "", text, flags=re.MULTILINE))
    for path, receivers in ((EXAMPLES / "sketchd.toml", 0), (tmp_path / "all.toml", 2)):
        result = check(path)
        assert (result.returncode, result.stderr) == (0, "")
        assert f"{receivers} [[receivers]]" in result.stdout


def test_check_refuses_a_rule_that_the_streams_cannot_answer(tmp_path):
    (tmp_path / "f.toml").write_text(RULE.replace("(a)", "(a[2h])"))
    result = check(tmp_path / "f.toml")
    assert result.returncode == 2
    assert re.fullmatch(r"sketchd: .*f\.toml: \[\[standing\]\] `r`: .*horizon.*\n", result.stderr)


def test_check_says_when_the_file_is_missing(tmp_path):
    result = check(tmp_path / "f.toml")
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "No such file" in result.stderr


@pytest.mark.parametrize("entries", [0, 1])
def test_check_counts_the_mappings_of_the_file_and_not_the_default_ones(tmp_path, entries):
    (tmp_path / "a.toml").write_text('[[mappings]]\nstream = "a"\nkey = "src"\n' * entries)
    assert f"{entries} [[mappings]]" in check(tmp_path / "a.toml").stdout
