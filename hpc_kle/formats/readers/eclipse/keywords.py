"""Two ways to get at a file's keywords: `Deck` for those stated once and plainly, and `Parsed` for any."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from hpc_kle.errors import InputError
from hpc_kle.formats.extras import library
from hpc_kle.formats.raster import Shape
from hpc_kle.formats.readers.includes import Copies, located
from hpc_kle.formats.text import Numbers, Row, plain, read_text

_FLAGS = re.IGNORECASE | re.MULTILINE
_INLINE = ("ACTNUM", "SPECGRID", "DIMENS", "MAPAXES")  # these may have values on the keyword's own line
_SECTION = re.compile(r"^(?=[ \t]*(EDIT|PROPS|REGIONS|SOLUTION|SUMMARY|SCHEDULE)[ \t=*]*(?:--.*)?$)", _FLAGS)
# A keyword that names a file. Comments may stand between the two.
_FILE = re.compile(
    r"""^([ \t]*(INCLUDE|IMPORT|GDFILE)\s+(?:--.*\n\s*)*)('[^'\n]+'|"[^"\n]+"|\S+?(?=/?(?:\s|\Z)))""", _FLAGS
)
_ALIAS = re.compile(r"^[ \t]*'?(\w+)'?[ \t]+'([^'\n]+)'[ \t]*/", re.MULTILINE)  # a record of PATHS
_BLOCK = re.compile(r"^[ \t]*(SKIP\d*|CARFIN|REFINE)\b(?s:.*?)(^[ \t]*END(SKIP|FIN)\b|\Z)", _FLAGS)
_BOX = re.compile(r"^[ \t]*BOX\b([^/]*)/((?s:.*?))(?=^[ \t]*(?:END)?BOX\b|\Z)", _FLAGS)
_REPORT = re.compile(r"^[ \t]*RPT\w+[^/]*/|^[ \t]*TITLE\s*\n.*", _FLAGS)


def _without_comments(text: str) -> str:
    # What follows a record's closing slash on its line is a comment too.
    return re.sub(r"/.*", "/", re.sub(r"(--|#).*", "", text))


def _blank(text: str) -> str:
    return "\n" * text.count("\n")


class Deck:
    """A keyword file, read with no library. Sections after GRID are kept only if they mention `wanted`."""

    def __init__(self, path: Path, text: str, wanted: str = "") -> None:
        self.path = path
        self.missing: list[Path] = []  # the included files that do not exist
        text = re.split(r"^[ \t]*END[ \t]*$", plain(text), maxsplit=1, flags=_FLAGS)[0]
        self._aliases = dict(_ALIAS.findall(text)) if "PATHS" in text else {}
        self.source, *rest = _SECTION.split(text)
        for name, section in zip(rest[::2], rest[1::2], strict=True):
            needed = wanted and name.upper() not in ("SUMMARY", "SCHEDULE")
            texts = (_without_comments(section), *self._includes(section, set())) if needed else ()
            # A binary file that is imported may hold any array.
            kept = any(_mentions(f"{wanted}|IMPORT", text) for text in texts)
            self.source += section if kept else _blank(section)
        self.text = _REPORT.sub(lambda match: _blank(match[0]), _without_comments(self.source))

    def _named(self, match: re.Match[str]) -> Path:
        """The file that a match of _FILE names. Every path counts from the main file's folder."""
        name = re.sub(r"\$(\w+)", lambda alias: self._aliases.get(alias[1], alias[0]), match[3])
        return located(self.path.parent, name.strip("'\" "))

    def _includes(self, text: str, seen: set[Path]) -> Iterator[str]:
        """The text of each file that `text` includes."""
        for path in (self._named(match) for match in _FILE.finditer(text) if match[2].upper() == "INCLUDE"):
            if not path.is_file():
                self.missing.append(path)
            elif path not in seen:
                seen.add(path)
                content = read_text(path)
                yield _REPORT.sub("", _without_comments(content))
                yield from self._includes(content, seen)

    def for_opm(self, text: str, copies: Copies, within: tuple[Path, ...] = ()) -> str:
        """`text` with the true path of each file that it names. OPM minds case, and knows one encoding."""

        def renamed(match: re.Match[str]) -> str:
            if not (path := self._named(match)).is_file():
                return match[0]
            if match[2].upper() != "INCLUDE":
                return f"{match[1]}'{os.path.relpath(path, self.path.parent)}'"
            if path.resolve() in within:
                raise InputError(f"{path} includes itself. Remove that INCLUDE.")
            content = self.for_opm(plain(read_text(path)), copies, (*within, path.resolve()))
            return f"{match[1]}'{copies.new(path, content)}'"

        return _FILE.sub(renamed, text)

    @cached_property
    def _indirect(self) -> list[str]:
        """The text that only OPM can interpret: included files, boxes, refinements and skipped lines."""
        blocks = [match[0] for match in _BLOCK.finditer(self.text)]
        nx, ny, nz, *_ = *(self.words("SPECGRID") or self.words("DIMENS")), "", "", ""
        for limits, body in _BOX.findall(self.text):
            if limits.split() == ["1", nx, "1", ny, "1", "1"] and nz != "1":  # the usual box for TOPS
                blocks.append(re.sub("TOPS|D[XYZ]", "", body))
            elif limits.split() != ["1", nx, "1", ny, "1", nz]:
                blocks.append(body)
        return [*self._includes(self.source, set()), *blocks]

    def is_plain(self, names: str) -> bool:
        """Whether each keyword that matches `names` is absent, or stated once here and never edited."""
        if any(_mentions(f"{names}|GDFILE|IMPORT", text) for text in self._indirect):
            return False
        lines = re.findall(rf"^[ \t]*({names})[ \t]*$", self.text, _FLAGS)
        # An edit is a record such as "DX 10 /" or "FLUXNUM ACTNUM /", under EQUALS, COPY or their like.
        edits = r"^[ \t]*(?:EQUAL|COPY|ADD|MULTI|OPERATE|M..VALUE)\w*[ \t]*$(?s:(.*?))(?:^[ \t]*/|\Z)"
        records = [body for body in re.findall(edits, self.text, _FLAGS) if _mentions(names, body)]
        inline = re.findall(rf"^[ \t]*({names})[ \t]+\d", self.text, _FLAGS)
        stated = [name.upper() for name in lines + inline]
        once = len(set(stated)) == len(stated) and all(name.upper() in _INLINE for name in inline)
        return once and not records and not self.has("GDFILE") and not self.has("IMPORT")

    def has(self, keyword: str) -> bool:
        """Whether the keyword stands on a line of its own."""
        return re.search(rf"^[ \t]*{keyword}[ \t]*$", self.text, _FLAGS) is not None

    def rows(self, keyword: str) -> list[Row]:
        """The fields from `keyword` to its slash, or nothing if it is not there."""
        inline = r"|[ \t]+\d" if keyword in _INLINE else ""
        match = re.search(rf"^[ \t]*{re.escape(keyword)}(?=[ \t]*${inline})", self.text, _FLAGS)
        if match is None:
            return []
        first = self.text.count("\n", 0, match.start()) + 1
        end = self.text.find("/", match.end())
        if end < 0:
            raise InputError(
                f"{self.path}, line {first}: {keyword} has no closing slash. Is the file complete?"
            )
        lines = self.text[match.end() : end].replace(",", " ").split("\n")
        return [(number, line.split()) for number, line in enumerate(lines, start=first)]

    def where(self, keyword: str) -> str:
        """The keyword's file and line, for a message."""
        return f"{self.path}, line {rows[0][0]}" if (rows := self.rows(keyword)) else str(self.path)

    def words(self, keyword: str) -> list[str]:
        """The items of a keyword with one short record."""
        words = []
        for field in (field for _, fields in self.rows(keyword) for field in fields):
            count, star, value = field.rpartition("*")
            words += [value.strip("'\"")] * (int(count) if star and count in ("2", "3", "4") else 1)
        return words

    def numbers(self, keyword: str) -> Numbers:
        """The keyword's values, not yet written out."""
        rows = self.rows(keyword)
        if keyword == "ACTNUM":  # "5*" stands for five defaults, and cells are active by default
            rows = [(line, [f"{f}1" if f[-1] == "*" else f for f in fields]) for line, fields in rows]
        return Numbers(self.path, rows)

    def array(self, keyword: str, *counts: int) -> np.ndarray | None:
        """The keyword's values, if it is there. It must have one of these `counts` of them."""
        numbers = self.numbers(keyword)
        if not numbers.lines:
            return None
        _check_count(self, keyword, numbers.count, counts)
        return numbers.values()


class Parsed:
    """The final value of each keyword in `names`, as OPM reads it. With no `deck`, the file is binary.

    OPM runs in another process, because it ends its process on some errors.
    """

    def __init__(self, path: Path, deck: Deck | None, names: list[str], shape: Shape | None) -> None:
        task = f"Reading {path}" + (", which includes, edits or skips keywords," if deck else "")
        library("opm.io.parser", task)
        self.path = path
        with Copies("utf-8") as copies:
            result = copies.new(path)
            binary = "" if deck else path.name
            size = ",".join(map(str, shape or ()))
            done = subprocess.run(
                [sys.executable, "-P", "-m", f"{__package__}.opm_process", str(result), binary, size, *names],
                input=deck.for_opm(deck.source, copies).encode() if deck else b"",
                capture_output=True,
                cwd=path.parent,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(str(Path(p).absolute()) for p in sys.path)},
            )
            if done.returncode or not result.stat().st_size:
                said = copies.with_originals((done.stderr or done.stdout).decode(errors="replace"))
                said = (
                    " ".join(said.split())[-500:].replace("<memory string>", path.name).rstrip(".")
                    or "OPM crashed on it"
                )
                raise InputError(
                    f"Cannot read {path}: {said}. Correct the file, or give the EGRID file that a simulator "
                    "writes for the deck."
                )
            with np.load(result) as file:
                self._found = dict(file)

    def has(self, keyword: str) -> bool:
        """Whether the keyword is there."""
        return keyword in self._found

    def words(self, keyword: str) -> list[str]:
        """The items of a keyword with one short record."""
        return [str(word).strip() for word in self._found.get(keyword, ())]

    def array(self, keyword: str, *counts: int) -> np.ndarray | None:
        """The keyword's values, if it is there. It must have one of these `counts` of them."""
        if (values := self._found.get(keyword)) is None:
            return None
        _check_count(self, keyword, values.size, counts)
        return values.astype(float).ravel()

    def where(self, keyword: str) -> str:
        """The keyword's file, for a message. OPM does not tell the line."""
        return str(self.path)


def _check_count(deck: Deck | Parsed, keyword: str, count: int, counts: tuple[int, ...]) -> None:
    if count not in counts:
        raise InputError(
            f"{deck.where(keyword)}: {keyword} has {count} values, but the grid needs {counts[0]}."
        )


def _mentions(names: str, text: str) -> bool:
    return re.search(rf"\b({names})(?![.\w])", text, re.IGNORECASE) is not None
