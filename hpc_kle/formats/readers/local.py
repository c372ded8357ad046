"""Keeping GDAL off the network.

GDAL picks a driver by a file's content, whatever its name, and some kinds of content name a server. So a file
is checked here before GDAL sees it, and so is every further file that it leads to.
"""

import os
import re
import zipfile
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from hpc_kle.errors import InputError
from hpc_kle.formats.protected import protect
from hpc_kle.formats.text import decode, read_text, require_room_for

# The raster drivers that read a file's own cells. The others include clients of web services.
_DRIVERS = (
    *("GTiff", "HFA", "EHdr", "ENVI", "GenBin", "GSAG", "GSBG", "GS7BG", "NWT_GRD", "RRASTER", "AIG", "SAGA"),
    *("RST", "PCRaster", "USGSDEM", "SRTMHGT", "GXF", "ZMap", "AAIGrid", "GRASSASCIIGrid", "XYZ", "netCDF"),
    *("HDF5", "HDF5Image", "JP2OpenJPEG", "PNG", "JPEG", "BMP", "GIF", "WEBP", "PNM"),
)
# As a second guard, this lets GDAL's /vsicurl/ and its like open only a name that no address has.
OFFLINE = {"CPL_VSIL_CURL_ALLOWED_FILENAME": "none"}
_HEAD = 2**16  # bytes; more than any driver looks at to recognise a file
_SERVICE = re.compile(
    rb"<(GDAL_WM|GDALTileIndex|OGRVRT|OGRWFS|WCS_GDAL|MRF_META|TileMap)|(WFS|WMS|WMT_MS)_Capabilities", re.I
)
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0", ".fgb": b"fgb"}
_VARIABLE = re.compile(r'(?:NETCDF|HDF5):"?([^"]+?)"?:[^:"]+', re.IGNORECASE)  # as in NETCDF:"k.nc":top
_ADDRESS = re.compile(r"/vsi|://", re.IGNORECASE)
# These parts of a VRT name further files in ways of their own, or run code.
_INDIRECT = {"rpctransformer", "geoloctransformer", "verticalshiftgrids", "pixelfunctioncode", "step"}
_LINK = re.compile(
    r"<(\w+:)?(NetworkLink\b|(\w*Members?|geometry\w*|\w+terior)\s[^>]*href\s*=\s*[\"'][^#])|<!DOCTYPE", re.I
)
_ELSEWHERE = "a web service or other files"
_COPY_RASTER = "gdal_translate IN OUT.tif"
_COPY_OUTLINE = "ogr2ogr OUT.gpkg IN"


def _refusal(path: Path, source: str, tool: str) -> InputError:
    return InputError(
        f"{path} refers to {source}, and hpc-kle reads only local files that hold their own data. Save the "
        f"data itself, as with `{tool}`, and give that file."
    )


def open_raster(rasterio: Any, path: Path) -> Any:
    """The open raster, if neither it nor any file that it leads to is remote."""
    checked: set[Path] = set()
    listings: dict[Path, dict[str, list[Path]]] = {}  # each folder's files, by their names in lower case

    def refusal(source: str) -> InputError:
        return _refusal(path, source, _COPY_RASTER)

    def companions(file: Path) -> list[Path]:
        """A raster's mask and overviews, which GDAL opens by itself, and with any driver."""
        if file.parent not in listings:
            listings[file.parent] = defaultdict(list)
            for other in file.parent.glob("*.[mMoO][sSvV][kKrR]"):
                listings[file.parent][other.name.lower()].append(other)
        return [other for end in (".msk", ".ovr") for other in listings[file.parent][file.name.lower() + end]]

    def opened(file: Path, parents: tuple[Path, ...]) -> Any:
        head = _head(file).partition(b"\0")[0]
        others = companions(file)
        if _SERVICE.search(head):
            raise refusal(_ELSEWHERE)
        is_vrt = b"<VRTDataset" in head
        for name, source, is_raw in _vrt_sources(file) if is_vrt else ():
            if _ADDRESS.search(name) or not os.path.isfile(source):  # noqa: PTH113 (Path fails on a long name)
                raise refusal(f"{name[:200]!r}, which is remote or missing")
            others += [] if is_raw else [source]
        parents = (*parents, file.resolve())
        for other in others:
            if other.resolve() in parents:
                raise refusal("itself")
            if other not in checked:
                checked.add(other)
                with opened(other, parents) as inner:
                    # A VRT may read a source's overviews, and the source may say where they are.
                    if overviews := inner.tags(ns="OVERVIEWS"):
                        raise refusal(f"overviews in {', '.join(overviews.values())[:200]!r}")
        dataset = rasterio.io.DatasetReader(file.absolute(), driver=["VRT"] if is_vrt else list(_DRIVERS))
        protect(*dataset.files)
        return dataset

    return opened(path, ())


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_HEAD)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _vrt_sources(path: Path) -> list[tuple[str, Path, bool]]:
    """Each source of a VRT: its name, its file, and whether that holds bare numbers and is no raster."""
    text = read_text(path)
    try:
        root = ElementTree.fromstring("" if "<!DOCTYPE" in text.upper() else text)
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not plain XML ({error}). Write it again with gdalbuildvrt.") from None
    sources = []
    for parent in root.iter():
        # GDAL ignores letter case and namespaces, and takes an attribute in place of an element.
        entries: list[tuple[str, str, dict[str, str]]] = [
            (key, value, {}) for key, value in parent.attrib.items()
        ]
        entries += [(child.tag, child.text or "", child.attrib) for child in parent]
        is_raw = parent.tag == "VRTRasterBand" and parent.attrib.get("subClass") == "VRTRawRasterBand"
        for tag, name, attributes in entries:
            key = tag.rpartition("}")[2].lower()
            if key in _INDIRECT or (key.endswith("srs") and re.match(r"\s*(/vsi|\w+://)", name)):
                raise _refusal(path, f"other data in its {tag}", _COPY_RASTER)
            if key in ("sourcefilename", "sourcedataset"):
                flags = {flag.lower(): value for flag, value in attributes.items()}
                relative = flags.get("relativetovrt", "1" if is_raw else "0") != "0"
                file = variable[1] if (variable := _VARIABLE.fullmatch(name)) else name
                sources.append((name, (path.resolve().parent if relative else Path()) / file, is_raw))
    return sources


def outline_source(path: Path) -> Path | bytes | str:
    """What GDAL may be given of an outline: its path, or content that leads to no other file.

    For an archive of one GeoJSON file this is the text, which needs no GDAL.
    """
    suffix = path.suffix.lower()
    if suffix in _SIGNATURES:
        _check_signature(path, suffix, _head(path))
        return path.absolute()
    if suffix != ".zip":
        return _without_links(path, read_text(path))
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            if len(members) != 1:  # GDAL reads these as a folder, such as one of shapefiles
                for member in members:
                    with archive.open(member) as file:
                        if _SERVICE.search(file.read(_HEAD).partition(b"\0")[0]):
                            raise _refusal(path, _ELSEWHERE, _COPY_OUTLINE)
                return path.absolute()
            require_room_for(path, 16 * members[0].file_size)
            suffix = Path(members[0].filename).suffix.lower()
            content = archive.read(members[0])
    except (OSError, zipfile.BadZipFile, NotImplementedError) as error:
        raise InputError(f"Cannot read {path}: {error}. Unpack it, and give the outline in it.") from None
    if suffix not in _SIGNATURES:
        text = decode(content).lstrip("\ufeff \t\r\n")
        return text if text.startswith("{") else _without_links(path, text)
    _check_signature(path, suffix, content)
    return path.absolute()


def _check_signature(path: Path, suffix: str, head: bytes) -> None:
    if not head.startswith(_SIGNATURES[suffix]):
        raise InputError(f"Cannot read the outline {path}: it is not a {suffix} file. Check its format.")


def _without_links(path: Path, text: str) -> bytes:
    """KML or GML in UTF-8, without the address of its schema, which GDAL would download."""
    if not text.lstrip().startswith("<"):
        raise InputError(f"Cannot read the outline {path}: it is not KML or GML. Unpack or rename it.")
    if _LINK.search(text) or _SERVICE.search(text[:_HEAD].encode()):
        raise _refusal(path, _ELSEWHERE, _COPY_OUTLINE)
    text = re.sub(r"""\s[\w:]*schemaLocation\s*=\s*("[^"]*"|'[^']*')""", "", text, flags=re.IGNORECASE)
    return re.sub(r"^\s*<\?xml[^>]*>", '<?xml version="1.0" encoding="UTF-8"?>', text).encode()
