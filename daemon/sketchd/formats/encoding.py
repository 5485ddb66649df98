"""Which encoding a user's text is in: a table's, a log's or the config file's."""

UTF_8 = "utf-8-sig"
WINDOWS_1252 = "cp1252"
# With more to choose from, a short Western file is often taken for another alphabet.
GUESSES = {
    WINDOWS_1252: "Windows-1252",
    "utf-16-le": "UTF-16LE",
    "utf-16-be": "UTF-16BE",
    "utf-32-le": "UTF-32LE",
    "utf-32-be": "UTF-32BE",
}
_MARKED = ("utf-16", "utf-32")


def encoding_of(data: bytes) -> str:
    # Loading chardet takes 0.1 s, a third of a small `send`, so plain UTF-8 goes without.
    if is_utf8(data) and b"\0" not in data:
        return UTF_8
    import chardet

    found = chardet.detect(data, include_encodings=[*GUESSES, *_MARKED], compat_names=False)
    return found["encoding"] or WINDOWS_1252  # It names none for text with many control characters.


def is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True
