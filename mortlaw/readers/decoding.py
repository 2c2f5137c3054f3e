"""Find the encoding of a text file."""

import re

from mortlaw.data.parsing.vocabulary import CHINESE
from mortlaw.errors import DataError

_MARKS = {"utf-32": b"\xff\xfe\0\0|\0\0\xfe\xff", "utf-16": b"\xff\xfe|\xfe\xff"}
_CHINESE_PAGES = ("gb18030", "cp950", "cp932")
_OTHER_PAGES = ("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp949")


def encoding_of(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Go by the user's word, the file's own mark, UTF-8 or a code page, in that order."""
    named = encoding or _marked(content)
    start = content[:4096]
    controls = len(re.findall(b"[\1-\x08\x0e-\x19\x1c-\x1f]", start))
    if b"\0" * 8 in start or (not named and controls > len(start) / 100):
        raise DataError("The file is binary, not a table. Save it as CSV or .xlsx.")
    try:
        text = content.decode(named or "utf-8")
    except LookupError:
        raise DataError(f"Unknown encoding {named!r}. Name one such as 'cp1252'.") from None
    except UnicodeError as error:
        lines = [line for line in content.splitlines() if not line.isascii()][:2000]
        if not named and (page := _code_page(lines)) and _decoded(content, page):
            word = re.findall(r"[A-Za-z]{0,12}[^\0-\x7f][^\0-@]{0,12}", lines[0].decode(page))[0]
            notes.append(f"Read as {page}, the text has {word!r}; encoding= names another.")
            return page
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        seen = f"Line {line} is not valid {named or 'UTF-8'}."
        raise DataError(f"{seen} Correct it, or name the encoding.", encoding="latin-1") from None
    if not re.search(r"[^\s\ufeff\x1a]", text):
        raise DataError("The file is empty. Save or download it again.")
    return named or "utf-8"


def _marked(content: bytes) -> str | None:
    for encoding, mark in (*_MARKS.items(), ("utf-8", b"\xef\xbb\xbf")):
        if re.match(mark, content):
            return encoding
    start = content[:400]
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[high::2].count(0) > len(start) / 4 > 10 * start[low::2].count(0):
            return encoding
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", start)
    return declared[1].decode() if declared else None


def _decoded(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError:
        return ""


def _code_page(lines: list[bytes]) -> str | None:
    """Guess from the lines that are not ASCII. Digits are the same in every candidate."""
    sample = b"\n".join(dict.fromkeys(lines))
    texts = {page: _decoded(sample, page) for page in _CHINESE_PAGES}
    known = {page: sum(word in text for word in CHINESE) for page, text in texts.items()}
    if any(known.values()):
        return max(known, key=known.__getitem__)
    if 2 * sum(bool(_decoded(line, "utf-8")) for line in lines) >= len(lines):
        return None  # UTF-8 with a stray byte.
    # Western text has an accent here and there, which is too little for statistics to go on.
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x80-\xff].){4}", sample) and _decoded(sample, "cp1252"):
        return "cp1252"

    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=[*_CHINESE_PAGES, *_OTHER_PAGES]).best()
    if best and best.encoding == "cp949" and _decoded(sample, "gb2312"):
        if re.search("[\u4e00-\u9fff]", str(best)):  # Korean seldom uses these characters.
            return "gb18030"
        raise DataError("The text may be Chinese ('gbk') or Korean ('cp949').", encoding="gbk")
    return best.encoding if best else None
