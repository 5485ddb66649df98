import pytest

from sketchd.formats.tables.text import MAX_LINE_BYTES
from sketchd.model.messages import SketchdError
from tests.formats.tables.reading import open_reader, read

CLEAN = 'id,name,price\n1,José €,2.5\n2,"Lee, Ann",1234.75\n3,"two\nlines",0.25\n'
ROWS = [["José €", "2.5"], ["Lee, Ann", "1234.75"], ["two\nlines", "0.25"]]
SEMICOLONS = 'id;name;price\n1;José €;2,5\n2;Lee, Ann;1.234,75\n3;"two\nlines";0,25\n'

SAVED_AS = {
    "clean": CLEAN,
    "no final newline": CLEAN.rstrip(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "commented header": "# " + CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "crcrlf": CLEAN.replace("\n", "\r\r\n"),
    "semicolons and decimal commas": SEMICOLONS,
    "excel's hint": "sep=;\n" + SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t"),
    "title": "Prices, by name\n\n" + CLEAN,
    "padded title": "Name,,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n2,", '\n\n,,\n"","",""\n  \n2,') + "\n,,\n",
    "spaces": CLEAN.replace("id,name,", " ID , Name ,").replace('2,"Lee, Ann",', '2, "Lee, Ann", '),
    "trailing delimiters": SEMICOLONS.replace("5\n", "5;\n"),
    "joined": CLEAN.replace("\n2,", "\n\ufeffid,name,price\n2,"),
}


@pytest.mark.parametrize("chunk", [None, 1, 7])
@pytest.mark.parametrize("wanted", [["name", "PRICE"], ["2", "3"]], ids=["names", "numbers"])
@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(way, wanted, chunk):
    assert read(SAVED_AS[way], wanted, chunk=chunk) == (ROWS, [])


@pytest.mark.parametrize(
    ("table", "keys", "note"),
    [
        ("a1,5\nb2,6\n", ["a1", "b2"], None),
        ("10.0.0.1\n10.0.0.2\n", ["10.0.0.1", "10.0.0.2"], None),
        ("ann\nbob\nann\n", ["ann", "bob", "ann"], None),
        ("ann\nbob\n", ["ann", "bob"], "--header"),
        ("user\nu1\nu2\n", ["u1", "u2"], "--no-header"),
        ("col1,col2\nann,5\n", ["ann"], "--no-header"),
    ],
)
def test_with_numbered_columns_a_header_is_detected_and_a_doubt_is_told(table, keys, note):
    assert read(table, ["1"]) == ([[key] for key in keys], [])
    notes = open_reader(table.encode(), ["1"]).notes
    assert [note in text for text in notes] == ([True] if note else [])


def test_flags_beat_detection():
    assert read("ann\nbob\n", ["1"], header=True)[0] == [["bob"]]
    assert read("user\nu1\n", ["1"], header=False)[0] == [["user"], ["u1"]]
    assert read("a:b,c\n", ["2"], delimiter=":")[0] == [["b,c"]]
    assert read("k;v\n1,2;x\n", ["k"], decimal_mark=".")[0] == [["1,2"]]
    assert read(b"k\n\xc6\xe6\n", ["k"], encoding="cp1251")[0] == [["Жж"]]


@pytest.mark.parametrize("chunk", [None, 3])
@pytest.mark.parametrize("bad", ['2,"open,x', "2,cu", "2,a,b,c", '2,"a"b"c,x'])
def test_a_bad_row_costs_only_itself(bad, chunk):
    table = f'id,name,tail\n1,ann,x\n{bad}\n3,"bob",x\n4,cy,x\n'
    assert read(table, ["name"], chunk=chunk) == ([["ann"], ["bob"], ["cy"]], [(3, "bad_row")])


def test_an_open_quote_holds_back_a_bounded_number_of_lines():
    rows, rejects = read('k,v\n"open,1\n' + "a,1\n" * 5000, ["k"], chunk=4000)
    assert (len(rows), rejects) == (5000, [(2, "bad_row")])


def test_an_endless_line_is_rejected_alone():
    table = f"k,v\na,1\n{'x' * 3 * MAX_LINE_BYTES},1\nb,1\n"
    assert read(table, ["k"], chunk=100_000) == ([["a"], ["b"]], [(3, "line_too_long")])


def test_quotes_may_mean_nothing_between_tabs():
    assert read('k\tv\n"Weird" Al\t1\n5" disk\t2\n', ["k"]) == ([['"Weird" Al'], ['5" disk']], [])


def test_a_repeated_header_may_reorder_the_columns():
    assert read("k,v\na,1\nv,k\n2,b\n", ["k"]) == ([["a"], ["b"]], [])


def test_in_a_list_a_value_may_equal_the_header():
    assert read("user\nann\nuser\n", ["user"]) == ([["ann"], ["user"]], [])


def test_a_value_that_equals_a_name_does_not_move_the_header():
    assert read(",user,role\n0,ann,admin\n1,bob,user\n", ["user"]) == ([["ann"], ["bob"]], [])
    assert read("# id,n\n7,1\n", ["id"]) == ([["7"]], [])


def test_addresses_and_lists_are_not_taken_for_numbers():
    assert read("k;v\n192.168.100.200;0,5\n", ["k"])[0] == [["192.168.100.200"]]
    assert read('k,v\n"1,2",x\n', ["k"])[0] == [["1,2"]]


@pytest.mark.parametrize(
    ("table", "column", "message"),
    [
        ("Report\nid;name\n1;ann\n", "nmae", "no column 'nmae'; the columns are id, name"),
        ("id,role\n1,admin\n2,user\n3,admin\n", "user", "no column 'user'; the columns are id, role"),
        ("id,name\n1,ann\n", "3", "no column '3'; the columns are id, name"),
        ("7,ann\n8,bob\n", "0", r"the columns are 1 \(7\), 2 \(ann\)"),
        ("Id,ID\n1,2\n", "id", "columns 1 and 2 are each called 'id'"),
    ],
)
def test_a_wrong_column_lists_the_real_ones(table, column, message):
    with pytest.raises(SketchdError, match=message):
        read(table, [column])
