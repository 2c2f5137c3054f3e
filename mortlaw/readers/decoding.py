"""Open a local file, refuse what is no table, and turn its bytes into text."""

import codecs
import re
from pathlib import Path
from typing import IO
from xml.parsers import expat

from mortlaw.data.vocabulary import CHINESE
from mortlaw.errors import DataError

MAX_BYTES = 500_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FILES = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as plain .xlsx",
    b"%PDF": "a PDF. Copy its table into a spreadsheet",
    b"\x1f\x8b": "compressed. Unpack it first",
}
_CHINESE_PAGES = ("gb18030", "cp950", "cp932")
_OTHER_PAGES = ("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp949")


def bytes_of(path: Path) -> bytes:
    """Return the content of a local file of a size that can be read."""
    try:
        if not path.is_file():
            if re.match(r"(?i)(https?|ftp|s3):", str(path)):
                raise DataError("Only local files are read. Download it first.")
            what = "This is a folder" if path.is_dir() else "There is no such file"
            raise DataError(f"{what}. Check the path, which leads to {path.absolute()}.")
        refuse_size(path.stat().st_size)
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"The file cannot be opened: {error.strerror}.") from error
    for signature, what in _OTHER_FILES.items():
        if content.startswith(signature):
            raise DataError(f"The file is {what}.")
    return content


def refuse_size(size: int) -> None:
    """Refuse a file, or an unpacked workbook, that is over the limit."""
    if size > MAX_BYTES:
        raise DataError(
            f"The file holds {size / 1e6:,.0f} MB, over the limit of {MAX_BYTES / 1e6:,.0f} MB. "
            "Split it, or sum its rows by age first."
        )


def refuse_entities(xml: IO[bytes] | IO[str]) -> None:
    """Refuse XML that declares entities, which can swell without limit or pull in other files."""

    def declared(name: str, *_: object) -> None:
        raise DataError(f"The XML declares the entity {name!r}. Remove its DOCTYPE.")

    elements: list[str] = []
    parser = expat.ParserCreate()
    parser.EntityDeclHandler = declared
    parser.StartElementHandler = lambda name, _: elements.append(name)
    while not elements and (chunk := xml.read(4096)):
        parser.Parse(chunk)


def text_of(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Decode by the user's word, the file's own mark, UTF-8 or a code page, in that order."""
    if b"\0" * 8 in content[:4096]:
        raise _binary()
    named = encoding or _marked(content)
    try:
        text = content.decode(named or "utf-8")
    except LookupError:
        raise DataError(
            f"Unknown encoding {named!r}. Pass one such as encoding='cp1252', 'gbk' or 'big5'."
        ) from None
    except UnicodeError as error:
        if named:
            raise _undecodable(content, named, getattr(error, "start", 0)) from None
        text = _from_code_page(content, getattr(error, "start", 0), notes)
    if _is_binary(text):
        raise _binary()
    if not (text := text.removeprefix("\ufeff").removesuffix("\x1a")) or text.isspace():
        raise DataError("The file is empty. Save or download it again.")
    return text


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:400]
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[high::2].count(0) > len(start) / 4 > 10 * start[low::2].count(0):
            return encoding
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", start)
    return declared[1].decode() if declared else None


def _is_binary(text: str) -> bool:
    start = text[:4096]
    return len(re.findall("[\1-\x08\x0e-\x19\x1c-\x1f]", start)) > len(start) / 100


def _binary() -> DataError:
    return DataError("The file is binary, not a table. Save it as CSV or .xlsx.")


def _undecodable(content: bytes, encoding: str, position: int) -> DataError:
    line = content.count(b"\n", 0, position) + 1
    return DataError(
        f"Line {line} is not valid {encoding}. Correct it, or name the file's encoding, "
        "as in encoding='cp1252'."
    )


def _decoded(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError:
        return ""


def _from_code_page(content: bytes, fault: int, notes: list[str]) -> str:
    if _is_binary(content[:4096].decode("latin-1")):
        raise _binary()
    lines = [line for line in content.splitlines() if not line.isascii()][:2000]
    encoding = _code_page(lines)
    if not encoding or not (text := _decoded(content, encoding)):
        raise _undecodable(content, "UTF-8", fault)
    word = re.findall(r"[A-Za-z]{0,12}[^\0-\x7f][^\0-@]{0,12}", lines[0].decode(encoding))[0]
    notes.append(
        f"The file is not UTF-8 and was read as {encoding}, which gives {word!r}; "
        "encoding= names another."
    )
    return text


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
        raise DataError(
            "The text may be Chinese or Korean, which share their codes. "
            "Pass encoding='gbk' or encoding='cp949'."
        )
    return best.encoding if best else None
