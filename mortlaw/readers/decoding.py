"""Detect the character encoding of a text file, before it is split into cells."""

import re

from mortlaw.data.parsing.vocabulary import CHINESE
from mortlaw.errors import DataError
from mortlaw.notes import Note

#: A pattern for the byte order mark of each encoding. UTF-32's starts with UTF-16's, so is first.
_BYTE_ORDER_MARKS = {
    "utf-32": b"\xff\xfe\0\0|\0\0\xfe\xff",
    "utf-16": b"\xff\xfe|\xfe\xff",
    "utf-8": b"\xef\xbb\xbf",
}
#: The code pages that have Chinese characters: simplified, traditional and Japanese.
_CHINESE_CODE_PAGES = ("gb18030", "cp950", "cp932")
#: The other code pages that may be guessed: Windows' European ones, and Korean.
_OTHER_CODE_PAGES = ("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp949")


def detect_encoding(content: bytes, stated_encoding: str | None, notes: list[str]) -> str:
    """Return the name of an encoding that decodes a file. A binary or empty file is refused.

    In order of preference, it is the encoding that the user states, the one that the file itself
    shows, UTF-8, or a guessed code page. A guess adds a note to `notes`.
    """
    known_encoding = stated_encoding or _self_declared_encoding(content)
    start = content[:4096]
    control_bytes = len(re.findall(b"[\1-\x08\x0e-\x19\x1c-\x1f]", start))
    if b"\0" * 8 in start or (not known_encoding and control_bytes > len(start) / 100):
        raise DataError(
            "The file is binary, in a format that is not read. Save it as CSV or .xlsx."
        )

    encoding = known_encoding or "utf-8"
    try:
        text = content.decode(encoding)
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}. Name one such as 'cp1252'.") from None
    except UnicodeError as error:
        code_page = None if known_encoding else _guess_and_note_code_page(content, notes)
        if code_page:
            return code_page
        line_number = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(
            f"Line {line_number} is not valid {known_encoding or 'UTF-8'} text. Correct that line, "
            "or name the file's encoding.",
            encoding="latin-1",
        ) from None
    if not re.search(r"[^\s\ufeff\x1a]", text):
        raise DataError("The file is empty. Save or download it again.")
    return encoding


def _self_declared_encoding(content: bytes) -> str | None:
    """Return the encoding shown by a byte order mark, UTF-16's zero bytes or an XML declaration."""
    for encoding, mark in _BYTE_ORDER_MARKS.items():
        if re.match(mark, content):
            return encoding
    # In UTF-16, the high byte of every ASCII character is zero.
    start = content[:400]
    for encoding, high_byte, low_byte in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        high_zeros = start[high_byte::2].count(0)
        low_zeros = start[low_byte::2].count(0)
        if high_zeros > len(start) / 4 > 10 * low_zeros:
            return encoding
    declaration = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", start)
    return declaration[1].decode() if declaration else None


def _try_decode(content: bytes, encoding: str) -> str:
    """Return the decoded text, or an empty string if the bytes are invalid in that encoding."""
    try:
        return content.decode(encoding)
    except UnicodeError:
        return ""


def _guess_and_note_code_page(content: bytes, notes: list[str]) -> str | None:
    """Return a code page that decodes the whole file, and note it with a sample word; or None."""
    non_ascii_lines = [line for line in content.splitlines() if not line.isascii()][:2000]
    code_page = _guess_code_page(non_ascii_lines)
    if not code_page or not _try_decode(content, code_page):
        return None
    first_line = non_ascii_lines[0].decode(code_page)
    sample_word = re.findall(r"[A-Za-z]{0,12}[^\0-\x7f][^\0-@]{0,12}", first_line)[0]
    text = (
        f"The file's encoding was guessed to be {code_page}, which affects labels but not numbers. "
        f"If {sample_word!r} looks wrong, name the right one with encoding=."
    )
    notes.append(Note("encoding_guessed", text))
    return code_page


def _guess_code_page(non_ascii_lines: list[bytes]) -> str | None:
    """Return the most likely code page of some lines, or None if no candidate suits them."""
    sample = b"\n".join(dict.fromkeys(non_ascii_lines))

    # A code page is taken to be right if it reveals Chinese words for age, sex or deaths.
    known_words = {}
    for code_page in _CHINESE_CODE_PAGES:
        text = _try_decode(sample, code_page)
        known_words[code_page] = sum(word in text for word in CHINESE)
    if any(known_words.values()):
        return max(known_words, key=known_words.__getitem__)

    utf8_lines = [line for line in non_ascii_lines if _try_decode(line, "utf-8")]
    if 2 * len(utf8_lines) >= len(non_ascii_lines):
        return None  # The file is UTF-8 with a stray byte.

    # Western European text has only occasional accents, too few for a statistical guess.
    has_non_ascii_runs = re.search(rb"[\x80-\xff]{3}|(?:[\x80-\xff].){4}", sample)
    if not has_non_ascii_runs and _try_decode(sample, "cp1252"):
        return "cp1252"

    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=[*_CHINESE_CODE_PAGES, *_OTHER_CODE_PAGES]).best()
    if best and best.encoding == "cp949" and _try_decode(sample, "gb2312"):
        if re.search("[\u4e00-\u9fff]", str(best)):  # Korean seldom uses Chinese characters.
            return "gb18030"
        raise DataError(
            "The file's encoding may be Chinese ('gbk') or Korean ('cp949'). Name the right one.",
            encoding="gbk",
        )
    return best.encoding if best else None
