"""Name files and packages of MODFLOW-2005 and its relatives, such as NWT and USG."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from hpc_kle.errors import InputError, KLEWarning, warn
from hpc_kle.formats.raster import Shape
from hpc_kle.formats.readers.arrays import read_array
from hpc_kle.formats.readers.includes import Copies, located
from hpc_kle.formats.readers.modflow.arrays import rows_as_in_fortran
from hpc_kle.formats.readers.modflow.files import (
    CONTROL,
    NAME_FILE,
    OPEN_CLOSE,
    Loaded,
    name_files,
    no_array,
    no_outlines,
    words,
)
from hpc_kle.formats.text import read_text

_DIS = re.compile(r"\s*(\d+[\s,]+){5}\d+")  # layers, rows, columns, periods and two units
_HNOFLO = re.compile(r"\s*([-+]?[.\d]\S*(\s+[^-+.\d\s(].*)?)?\s*")  # one number, and perhaps a remark
# A constant in fixed format is a 0 and a number, each in ten columns.
_ANY_CONTROL = re.compile(rf"{CONTROL.pattern}|^ {{9}}0[ \d.E+-]{{10}}(?! {{0,9}}[-\d]).*", CONTROL.flags)
_MULTIPLIER = re.compile(r"^#.*length_multiplier *: *([.\d][-+.\dEe]*)", re.MULTILINE)
_FLOW = ("LPF", "UPW", "BCF6")


class _Text(io.StringIO):
    """A decoded file that raises an error at its end, where FloPy would loop for ever on a short file."""

    def __init__(self, path: Path | str, folder: Path | None = None) -> None:
        def external(match: re.Match[str]) -> str:
            start = folder or Path(path).parent
            file = str(located(start, match[2]))
            with suppress(ValueError):  # on Windows, no relative path leads to another drive
                file = os.path.relpath(file, start)
            return f"{match[1]}{file}{match[3]}"

        text = re.sub(r"\A(\s*#.*\n)+", "", read_text(path)).rstrip() + "\n\n"
        super().__init__(OPEN_CLOSE.sub(external, text))
        self.name = str(path)

    def own_unit(self) -> dict[int, Any]:
        """The table of units for a package with no name file. The first unit that it names is itself."""
        unit = re.search(r"^ *([1-9]\d*) +[-+.\dE]+ *\(", self.getvalue(), re.MULTILINE | re.IGNORECASE)
        entry = SimpleNamespace(filehandle=self, filename=self.name, filetype="DATA")
        return {int(unit[1]): entry} if unit else {}

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        if not (line := super().readline(size)):
            raise InputError(f"{self.name} ends early. Is the file complete?")
        return line


def load(flopy: Any, path: Path, text: str, name: str, shape: Shape | None) -> Loaded:
    """IBOUND or the array `name`, from a name file or a package."""
    name_file = path if NAME_FILE.search(text) else _name_file(path)
    folder = path.absolute().parent
    listing = read_text(name_file) if name_file else ""
    with Copies() as copies:
        header = flopy.utils.mfreadnam.attribs_from_namfile_header(copies.new(path, listing))
    entries = _entries(listing, folder)
    if path.suffix.lower() == ".disu" or any(kind == "DISU" for kind, _, _ in entries):
        model = flopy.mfusg.MfUsg(model_ws=folder, exe_name=None, structured=False)
    else:
        model = flopy.modflow.Modflow(model_ws=folder, exe_name=None, **header)
    with ExitStack() as stack, rows_as_in_fortran(flopy):
        files = {} if name_file else _lone_files(path)
        units = {}
        for kind, unit, file in entries:
            handle: Any = None
            if kind in ("DIS", "DISU", "BAS6"):
                handle = files[kind] = _Text(file, folder)
            elif file.is_file():
                options = (
                    {"mode": "rb"} if "BINARY" in kind else {"encoding": "utf-8-sig", "errors": "replace"}
                )
                handle = stack.enter_context(file.open(**options))  # type: ignore[call-overload]
            units[unit or kind] = flopy.utils.mfreadnam.NamData(kind, str(file), handle, model.mfnam_packages)
        grid = None
        size: Any
        if "DISU" in files:
            grid = _unstructured(flopy, model, files["DISU"], units)
            size = (grid.nlay, None, grid.ncpl)
        elif "DIS" in files:
            if not _DIS.match(files["DIS"].getvalue()):
                raise InputError(f"{files['DIS'].name} does not start with the six numbers of a DIS package.")
            dis = flopy.modflow.ModflowDis.load(
                files["DIS"], model, units or files["DIS"].own_unit(), check=False
            )
            grid = model.modelgrid
            size = (dis.nlay, dis.nrow, dis.ncol)
            grid.read_usgs_model_reference_file(folder / "usgs.model.reference")
        else:
            stack.enter_context(_asking_for_dis(path))
            size = (*(shape or _layout(path, text)), 1, 1)[2::-1]
        if name not in ("", "IBOUND"):
            return Loaded(_array(flopy, path, name, model, files, units, size), None, grid)
        if "BAS6" not in files:
            warn(f"{path} has no BAS package beside it, so all cells are active. Give the model's name file.")
        ibound = _ibound(flopy, model, files["BAS6"], size, units) if "BAS6" in files else None
        return Loaded(ibound, "nonzero", grid, _reference(listing, header, folder))


def _unstructured(flopy: Any, model: Any, file: _Text, units: Any) -> Any:
    """The `modelgrid` of MODFLOW-USG. Its outlines are in a grid specification file, in map coordinates."""
    path = Path(file.name)
    beside = [other for other in sorted(path.parent.iterdir()) if other.suffix.lower() == ".gsf"]
    found = [other for other in beside if other.stem.lower() == path.stem.lower()] or beside
    if len(found) != 1:
        raise no_outlines(path)
    disu = flopy.mfusg.MfUsgDisU.load(file, model, units or file.own_unit(), check=False)
    kind = flopy.discretization.UnstructuredGrid
    with Copies() as copies:  # FloPy refuses the usual word GWF in the first line
        text = re.sub(r"(?im)^(\s*UNSTRUCTURED)[ \t]+GWF", r"\1", read_text(found[0]))
        plan = kind.from_gridspec(copies.new(found[0], text))
    if plan.nnodes != disu.nodes:
        raise InputError(
            f"{found[0]} has {plan.nnodes} cells, but {path} has {disu.nodes}. Give the right one."
        )
    outlines = plan._vertices, plan.iverts, plan._xc, plan._yc
    return kind(*outlines, disu.top.array, disu.bot.array, lenuni=disu.lenuni, ncpl=disu.nodelay.array)


@contextmanager
def _asking_for_dis(path: Path) -> Iterator[None]:
    """Without a DIS package the model's size is a guess, which is the likely cause of any error."""
    try:
        yield
    except KLEWarning:
        raise
    except Exception as error:  # FloPy raises every kind
        cause = error if isinstance(error, InputError) else f"FloPy cannot read {path}."
        raise InputError(
            f"{cause} There is no DIS package, which states the model's size. Put it beside {path.name}, or "
            "give a name file that lists it."
        ) from error


def _reference(listing: str, header: dict[str, Any], folder: Path) -> dict[str, Any]:
    """What the name file's header says of the map, and then what a file usgs.model.reference says."""
    found = dict(header)
    if stated := _MULTIPLIER.search(listing):
        found["length_multiplier"] = stated[1]
    if (file := folder / "usgs.model.reference").is_file():
        entries = {
            line[0]: " ".join(line[1:]) for line in map(words, read_text(file).split("\n")) if line[1:]
        }
        if entries.keys() & {"xll", "xul"}:  # the header's corner and multiplier belong to another map
            found = {"crs": found.get("crs")}
        found |= entries | {"crs": entries.get("epsg") or entries.get("proj4") or found.get("crs")}
    return found


def _entries(listing: str, folder: Path) -> list[tuple[str, int, Path]]:
    """The type, the unit number and the path of each file in a name file."""
    lines = [line for line in map(words, listing.split("\n")) if line[2:] and line[1].isdigit()]
    return [(kind.upper(), int(unit), located(folder, name)) for kind, unit, name, *_ in lines]


def _name_file(path: Path) -> Path | None:
    """The name file that lists a package. If several do, they must have the same DIS and BAS packages."""
    found = {}
    for file, text in name_files(path.parent):
        files = {kind: listed for kind, _, listed in _entries(text, path.parent)}
        if path in files.values():
            found[files.get("DIS"), files.get("BAS6")] = file
    if len(found) > 1:
        raise InputError(f"{path} is in several models. Give one of {', '.join(map(str, found.values()))}.")
    return next(iter(found.values()), None)


def _lone_files(path: Path) -> dict[str, _Text]:
    """The files of a package that has no name file: itself, and the DIS or BAS package of the same name."""
    first = _Text(path).readline()
    kind = "DISU" if path.suffix.lower() == ".disu" else "DIS" if _DIS.match(first) else "BAS6"
    if kind == "BAS6" and re.match(r"\s*[-+.\d]", first) and not CONTROL.match(first):
        raise InputError(f"{path} is neither a DIS nor a BAS package. Give the model's name file.")
    beside = {"DIS": ".dis", "BAS6": ".bas" if located(path.parent, f"{path.stem}.bas").exists() else ".ba6"}
    files = {key: located(path.parent, path.stem + suffix) for key, suffix in beside.items()}
    files = {key: file for key, file in files.items() if file != path} | {kind: path}
    return {key: _Text(file) for key, file in files.items() if file.exists()}


def _layout(path: Path, text: str) -> Shape:
    """(columns, rows, layers) as the lines of a BAS package show them: IBOUND, HNOFLO and the heads."""
    controls = list(_ANY_CONTROL.finditer(text))
    whole = not CONTROL.match(_Text(path).readline())  # a file of IBOUND alone starts with a control line
    layers = max(len(controls) // 2, 1) if whole else len(controls)
    for index, control in enumerate(controls):
        end = controls[index + 1].start() if controls[index + 1 :] else len(text)
        body = text[control.end() : end].strip()
        if control[2]:
            body = read_text(located(path.parent, words(control[0])[1]))
        elif whole and index == layers - 1:
            body = body.rpartition("\n")[0]
        if body:
            return (*(*read_array(path, body, None).values.shape, 1)[:2], layers)
    raise InputError(f"{path} does not show its rows and columns, and no shape is given.")


def _ibound(flopy: Any, model: Any, file: _Text, size: Shape, units: Any) -> np.ndarray:
    """The first array of a BAS package. The heads are not read, so their files need not be there."""
    options = file.readline()
    units = units or file.own_unit()
    if CONTROL.match(options):
        file.seek(0)
    if "XSECTION" in options.upper():  # one row, whose layers make a single array
        values = flopy.utils.Util2d.load(file, model, size[::2], np.int32, "ibound", units).array[:, None]
    else:
        values = flopy.utils.Util3d.load(file, model, size, np.int32, "ibound", units).array
    if not _HNOFLO.fullmatch(following := file.readline()):
        raise InputError(
            f"{file.name}: after an IBOUND of {size[::-1]} cells (x first) comes {following.strip()[:40]!r}, "
            "and not HNOFLO. Give the model's name file, or the right shape."
        )
    return values


def _array(
    flopy: Any, path: Path, name: str, model: Any, files: dict[str, _Text], units: Any, size: Shape
) -> np.ndarray:
    """An array of the DIS, BAS, flow or zone package, by FloPy's name for it."""
    if name in ("TOP", "BOTM") and "DIS" in files:
        return getattr(model.dis, name.lower()).array
    if name in ("TOP", "BOTM") and "DISU" in files:
        return getattr(model.disu, name[:3].lower()).array
    if "DISU" in files and "BAS6" in files:  # the flow packages of MODFLOW-USG need this one
        bas = model.mfnam_packages["bas6"].load(files["BAS6"], model, units, check=False)
        files["BAS6"].seek(0)
        if name == "STRT":
            return bas.strt.array
    if name == "STRT" and "BAS6" in files:
        sizes = dict(zip(("nlay", "nrow", "ncol"), size, strict=True))
        if "DIS" not in files:
            flopy.modflow.ModflowDis(model, **sizes)
        units = units or files["BAS6"].own_unit()
        return flopy.modflow.ModflowBas.load(files["BAS6"], model, units, check=False, **sizes).strt.array
    arrays: dict[str, Any] = {}
    if units:
        model.free_format_input = "BAS6" in files and "FREE" in files["BAS6"].readline().upper()
        model.mfpar.set_pval(model, units)
        model.mfpar.set_zone(model, units)
        model.mfpar.set_mult(model, units)
        arrays |= model.mfpar.zone.zone_dict if model.mfpar.zone else {}
        for unit in (unit for unit in units.values() if unit.filetype in _FLOW):
            if "DISU" not in files:
                model.set_version("mfnwt" if unit.filetype == "UPW" else "mf2005")
            unchecked = {} if unit.filetype == "BCF6" else {"check": False}
            package = unit.package.load(unit.filehandle, model, ext_unit_dict=units, **unchecked)
            arrays |= {
                key: data for key, data in vars(package).items() if isinstance(data, flopy.utils.Util3d)
            }
    # FloPy fills the arrays that a package does not have with zeros.
    arrays = {key.upper(): data.array for key, data in arrays.items() if data.array.any()}
    if name not in arrays:
        raise no_array(path, name, ["TOP", "BOTM", "STRT", "IBOUND", *arrays])
    return arrays[name]
