"""The files that a model's file names: finding them, and making copies that a library can read."""

import tempfile
from pathlib import Path

from hpc_kle.formats.protected import protect


def located(folder: Path, name: str) -> Path:
    """The file `name`, counted from `folder`. The model may come from Windows, where case does not matter."""
    relative = Path(name.strip("'\"").replace("\\", "/"))
    path = folder
    for part in relative.parts:
        others = sorted(path.iterdir()) if path.is_dir() and not (path / part).exists() else []
        path = next((other for other in others if other.name.lower() == part.lower()), path / part)
    protect(path)  # a library may be the one to read it
    return path


class Copies:
    """A temporary folder of plain text files, which stand in for the user's while a library reads.

    `encoding` is the one that the library expects. FloPy takes the system's, which is not UTF-8 on Windows.
    """

    def __init__(self, encoding: str = "locale") -> None:
        # Windows cannot remove a file that the library has left open.
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._encoding = encoding
        self._originals: dict[Path, Path] = {}

    def __enter__(self) -> "Copies":
        return self

    def __exit__(self, *_: object) -> None:
        self._folder.cleanup()

    def new(self, original: Path, text: str = "") -> Path:
        """A new file with this text, in place of `original`."""
        copy = Path(self._folder.name, f"{len(self._originals)}.copy")
        copy.write_text(text, encoding=self._encoding, errors="replace")
        self._originals[copy] = original
        return copy

    def with_originals(self, message: str) -> str:
        """A library's message, with the user's own files in place of the copies."""
        for copy, original in self._originals.items():
            message = message.replace(str(copy), str(original))
        return message
