"""The one place where users' text files are decoded, split into fields and turned into numbers.

Two kinds of text are split here. An array holds numbers alone, often as Fortran writes them: `content_lines`
and `split_fields` are for those. A table may also hold names and remarks, in which any separator can occur:
`find_separator` and `split_records` are for those. Every row keeps its line number, for messages.
"""

import codecs
import csv
import math
import os
import re
import unicodedata
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from hpc_kle.errors import InputError, format_bytes
from hpc_kle.formats.protected import protect
from hpc_kle.runtime.resources import available_memory

Line = tuple[int, str]  # a line's number in the file, and its text
Row = tuple[int, list[str]]  # a line's number in the file, and its fields

# UTF-32's marks come first because one of them starts with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_PARSED_BYTES_PER_BYTE = 16  # the memory that parsing needs for each byte of a file
_ALWAYS_FITS = 2**24  # bytes; for less than this, the free memory is not looked up

_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(["", "na", "n/a", "#n/a", "null", "nodata"], math.nan)
_REPEAT = re.compile(r"0*([1-9]\d*)\*(.+)")
# A spreadsheet's error values, such as #N/A and #DIV/0!, are not comments. Taking one for a comment would
# silently drop the rest of its row. In a table, only a whole line can be a comment.
_ARRAY_COMMENT = re.compile(r"(?<![^\s])(#(?!N/A|[A-ZÀ-Þ/0¡¿]+[!?]|NV\b)|!|//).*")
TABLE_COMMENT = re.compile(r"\s*(#(?!N/A|NV\b|[A-Z/0]+[!?])|!|//|%)[#!/%]*")
# A table's row of totals has a label such as these.
SUMMARY = re.compile(r"((grand |sub)?totals?|summ?e?|mean|average|median|min(imum)?|max(imum)?):?", re.I)
_PIECE = re.compile(r'[^\s,;|"]+')
_TOUCHING = re.compile(r"(?<=\d)-(?=\d(?![\d.]))")  # Fortran's I2 leaves no space in "1-1-1"
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?")
LIMIT_SIGN = re.compile(r"^[<>≤≥]=?\s*(?=[-+.,\d])")  # as in <0.01
# A number with marks between its thousands, such as 5.000.000,25
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[ '’.,])\d{3}((?P=mark)\d{3})*((?!(?P=mark))[.,]\d*)?")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: +[(\[][^)\]]*[)\]])?)')  # "X (m)" is one word
_ARRAY_SAMPLE = 50  # This many lines decide on an array's separator.
_TABLE_SAMPLE = 200  # About this many lines decide on a table's separator.


def read_text(path: str | os.PathLike[str]) -> str:
    """The file's text with "\\n" line ends: UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252."""
    path = Path(path)
    protect(path)
    try:
        require_room_for(path, path.stat().st_size * _PARSED_BYTES_PER_BYTE)
        if path.is_dir() or path.is_char_device():
            raise InputError(f"{path} is a folder or a device. Give the path of a file.")
        text = decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding} text. Save it again as UTF-8.") from None
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text, in UTF-8.")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def is_binary(path: Path) -> bool:
    """Whether the file starts with something other than text."""
    try:
        with path.open("rb") as file:
            return any(character < "\t" for character in decode(file.read(4096)).rstrip("\0") or "\0")
    except UnicodeDecodeError:
        return True
    except OSError:
        return False  # reading it as text reports the cause


def require_room_for(path: Path, size: float) -> None:
    """Refuse a file whose content would take `size` bytes, if that is more than there is."""
    if size > _ALWAYS_FITS and size > (free := available_memory()):
        raise InputError(
            f"Reading {path} would take {format_bytes(size)} of memory, but {format_bytes(free)} is "
            "available. Check the sizes in the file, or use a coarser grid."
        )


def decode(data: bytes) -> str:
    """The text in these bytes, whose encoding is found from them."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    # UTF-16 stores an ASCII character as its code and a zero byte. So a file with no byte order mark is
    # UTF-16 if many zeros fall at even positions and few at odd ones, or the other way round.
    head = data[:400]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Numbers and keywords are ASCII in every code page, so a wrong guess can only garble a name.
        return data.decode("cp1252", errors="replace")


def plain(text: str) -> str:
    """`text` with the spaces, digits and minus signs of word processors made ASCII."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0x2013: "-", 0x200B: None})


def content_lines(text: str) -> list[Line]:
    """The lines of an array that hold more than a comment."""
    lines = enumerate(_ARRAY_COMMENT.sub("", plain(text)).split("\n"), start=1)
    return [(number, line) for number, line in lines if line.strip()]


def to_number(field: str) -> float | None:
    """The value of one field, NaN if it says "no data", or None if it is not a number."""
    word = field.strip().lower()
    if word in _WORDS:
        return _WORDS[word]
    try:
        return float(word.replace(",", ".").replace("d", "e"))
    except ValueError:
        return None


def is_value(field: str) -> bool:
    """Whether `field` is a number, or a repeated one such as 40*1."""
    repeat = _REPEAT.fullmatch(field)
    return to_number(repeat[2] if repeat else field) is not None


def has_words(fields: list[str]) -> bool:
    """Whether the fields hold anything but numbers, whatever separates those."""
    return not all(map(is_value, _PIECE.findall(" ".join(fields))))


def count_numbers(cells: list[str]) -> int:
    """How many of a table's cells are written in digits, with or without marks between the thousands."""
    return sum(bool(NUMBER.fullmatch(cell) or GROUPED.fullmatch(cell)) for cell in cells)


def count_readings(cells: list[str]) -> int:
    """As `count_numbers`, but limits such as <0.01 count too if the row has a plain number."""
    return count_numbers(cells) and count_numbers([LIMIT_SIGN.sub("", cell) for cell in cells])


def split(text: str, separator: str) -> list[str]:
    """The fields of one line, without their quotes. A space as the separator stands for any white space."""
    if separator == " ":
        if set('"([').isdisjoint(text):
            return text.split()
        return [quoted or bare for quoted, bare in _WORD.findall(text)]
    if '"' in text and len(text) < csv.field_size_limit():
        return [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]
    return [cell.strip() for cell in text.split(separator)]


def split_fields(lines: list[Line]) -> list[Row]:
    """The fields of an array's lines. The last lines show the separator, since the first may be titles."""
    last = [line for _, line in lines[-_ARRAY_SAMPLE:]]
    sample = [line for line in last if not has_words([line])] or last
    spaced = r"\d +[-+.\d]"

    def usual(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in sample) > len(sample)

    if usual(";") or usual(r"\|"):
        separator = ";" if usual(";") else "|"
    elif usual("\t") and not usual(",\t"):
        separator = " " if any(re.search(spaced, line) for line in sample) else "\t"
    else:  # between spaced values, commas are decimal marks
        separator = "," if usual(",") and not usual(spaced) else " "
    if separator == " ":
        return [(number, _TOUCHING.sub(" -", line).replace('"', " ").split()) for number, line in lines]
    return [(number, split(line, separator)) for number, line in lines]


def find_separator(lines: list[Line]) -> str:
    """The character between a table's cells, or a space for any run of white space."""
    texts = [text for _, text in lines if text.strip(" \t,;|") and not TABLE_COMMENT.match(text)]
    sample = texts[:: len(texts) // _TABLE_SAMPLE + 1]
    counts = {mark: [count_readings(split(text, mark)) for text in sample] for mark in ";\t|, "}
    rows = {mark: sum(count > 1 for count in found) for mark, found in counts.items()}
    # Commas and spaces also occur inside numbers, so the other separators come first.
    for mark in ";\t|":
        if 2 * rows[mark] > max(rows.values()):
            return mark
    return max(", ", key=lambda mark: (rows[mark], sum(counts[mark])))


def split_records(path: Path, lines: list[Line], separator: str) -> tuple[list[Row], list[Row]]:
    """A table's rows and its comments, both split into cells. One of the comments may be the header."""
    rows = []
    comments = []
    rest = iter(lines)
    remark = re.compile(r"\s#\s.*" if separator == " " else rf'\s#\s[^"{re.escape(separator)}]*$')
    for line, text in rest:
        if comment := TABLE_COMMENT.match(text):
            comments.append((line, split(text[comment.end() :], separator)))
            continue
        if separator != " " and text.count('"') % 2:
            cells = _quoted_record(path, (line, text), rest, separator)
        else:
            cells = split(remark.sub("", text) if "#" in text else text, separator)
        if text.strip():
            rows.append((line, cells))
    return rows, comments


def _quoted_record(path: Path, first: Line, rest: Iterator[Line], separator: str) -> list[str]:
    """A row with a line break inside quotes. Its further lines are taken from `rest`."""
    texts = (f"{text}\n" for _, text in chain([first], rest))
    try:
        cells = next(csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(f"{path}, line {first[0]}: a quote is not closed. Close or remove it.") from None
    return [" ".join(cell.split()) for cell in cells]


class Numbers:
    """The values of some rows. A repeat such as 40*1 is counted at once, but expanded only by `values`."""

    def __init__(self, path: Path, rows: Iterable[Row]) -> None:
        self.path = path
        self.lines: list[int] = []  # each row's line number
        self.widths: list[int] = []  # and how many values it has
        self._values = array("d")
        self._repeats: dict[int, int] = {}
        for line, fields in rows:
            try:
                self._values.extend([float(field) for field in fields])
                width = len(fields)
            except ValueError:
                width = sum(self._add(line, field) for field in fields)
            self.lines.append(line)
            self.widths.append(width)
        self.count = sum(self.widths)

    def _add(self, line: int, field: str) -> int:
        repeat = _REPEAT.fullmatch(field)
        value = to_number(repeat[2] if repeat else field)
        if value is None:
            raise InputError(
                f"{self.path}, line {line}: {field[:40]!r} is not a number. Correct it, or make the line "
                "a comment if it is not data."
            )
        if repeat:
            if len(repeat[1]) > 10:
                raise InputError(
                    f"{self.path}, line {line}: the repeat count in {field[:40]!r} is too large."
                )
            self._repeats[len(self._values)] = int(repeat[1])
        self._values.append(value)
        return int(repeat[1]) if repeat else 1

    def values(self) -> np.ndarray:
        """All `count` values, in the file's order."""
        require_room_for(self.path, 24 * self.count)
        counts = np.ones(len(self._values), dtype=np.int64)
        counts[list(self._repeats)] = list(self._repeats.values())
        return np.repeat(np.asarray(self._values), counts)
