"""Why a line is rejected. Kernels pass a fault as its number; users see its code and its reason."""

from sketchd.model.batch import MAX_TEXT_BYTES
from sketchd.model.fields import MAX_FIELD_NAME_BYTES, MAX_FIELDS

SKIPPED = -1
"""Not a fault, and not an update either: a blank line or a comment."""
NONE = 0

DESCRIPTIONS: dict[int, tuple[str, str]] = {}


def _fault(code: str, reason: str) -> int:
    DESCRIPTIONS[len(DESCRIPTIONS) + 1] = code, reason
    return len(DESCRIPTIONS)


TOO_LONG = _fault("line_too_long", "the line is longer than max_line_bytes ({max_line_bytes})")
BAD_NAME = _fault("bad_name", "{name_fault}")
NO_KEY = _fault("empty_key", "the line has no key; write STREAM KEY")
EMPTY_KEY = _fault("empty_key", "the key is empty")
BAD_DELTA = _fault("bad_delta", "the delta is not an integer (a key with spaces needs double quotes)")
HUGE_DELTA = _fault("bad_delta", "the delta is larger than 2^40 in size")
BAD_PROBABILITY = _fault("bad_probability", "p must be a number above 0 and at most 1")
BAD_TIME = _fault("bad_time", "the time must be a number of seconds since 1970, and not negative")
MILLISECONDS = _fault("bad_time", "the time looks like milliseconds (10^11 or more); send Unix seconds")
STRAY_WORD = _fault(
    "bad_field",
    "only a delta, and then p=, t=, g= and fields as NAME=VALUE, may follow the key "
    "(a value with spaces needs double quotes)",
)
REPEATED_PART = _fault("bad_field", "p=, t=, g= or a member of the JSON object is given twice")
MANY_FIELDS = _fault("bad_field", f"the update has more than {MAX_FIELDS} fields")
BAD_FIELD_NAME = _fault("bad_field", f"a field's name is empty or longer than {MAX_FIELD_NAME_BYTES} bytes")
OPEN_STRING = _fault("bad_string", "a quoted string is not closed")
BAD_ESCAPE = _fault("bad_string", "a quoted string has an invalid escape or half a surrogate pair")
AFTER_STRING = _fault("bad_string", "a space must follow the closing quote")

BAD_JSON = _fault("bad_json", "the JSON object is malformed or cut off")
NOT_AN_OBJECT = _fault("bad_json", 'each element of the array must be an object with "stream" and "key"')
UNKNOWN_MEMBER = _fault(
    "bad_field", "unknown member; the members are stream, key, delta, p, t, group, labels and fields"
)
NO_STREAM = _fault("bad_name", 'the object needs a "stream" that is a string')
NO_KEY_MEMBER = _fault("empty_key", 'the object has no "key"')
NOT_TEXT = _fault("bad_field", '"key" and "group" must be strings or numbers')
NOT_A_NUMBER = _fault("bad_field", '"delta", "p" and "t" must be numbers, without quotes')
FRACTIONAL_DELTA = _fault("bad_delta", "the delta is not an integer")
BAD_LABELS = _fault("bad_field", '"labels" must be an object of strings, numbers or booleans')
BAD_FIELDS = _fault("bad_field", '"fields" must be an object of strings, numbers or booleans')

NO_VALUE = _fault("bad_value", "the metric has no value; write NAME:VALUE|TYPE")
BAD_VALUE = _fault("bad_value", f"the value is not a decimal number of at most {MAX_TEXT_BYTES} characters")
HUGE_VALUE = _fault("bad_value", "divided by its sample rate, the count is larger than 2^40 in size")
NO_TYPE = _fault("bad_type", "the metric has no type; write NAME:VALUE|TYPE")
UNKNOWN_TYPE = _fault("bad_type", "unknown type; the types are s, c, g, ms, h and d")
BAD_RATE = _fault("bad_rate", "the sample rate must be a number above 0 and at most 1")
