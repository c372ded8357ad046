"""Small invented models, with each kind of true cells, and a job on them. `write` makes version-3/source.

The MODFLOW 6 models cover one site of 1200 by 900 feet or metres, which is turned by 25 degrees on the map.
"""

import meshio
import numpy as np

import hpc_kle as hk

CRS = "EPSG:25832"
# The arguments of `read_grid` for each model.
MODELS = {
    "even": {"source": "even.dis"},
    "flat": {"source": "flat.dis"},
    "feet": {"source": "feet.dis", "crs": CRS},
    "uneven": {"source": "uneven.dis"},
    "vertices": {"source": "vertices.disv"},
    "true distances": {"source": "vertices.disv", "distances": "true"},
    "vertices in feet": {"source": "feet.disv", "crs": CRS},
    "unstructured": {"source": "nodes.disu"},
    "corner points": {"source": "corners.grdecl"},
    "corner points as a mesh": {"source": "corners.grdecl", "distances": "layers"},
    "elements": {"source": "triangles.vtu"},
}

JOB = """[case]
kernel = "exponential"
length = 400
modes = 4
tol = 1e-10

[sweep]
case = [
  { mask = "even.dis" },
  { mask = "even.dis", data = "wells.csv", samples = 2, seed = 7, log = 10, tail = true },
  { mask = "even.dis", analysis = "study:highest", seed = 3, eigenvectors = false },
  { mask = "even.dis", data = "wells.csv", trend = "linear", analysis = "study:highest", seed = 3 },
  { mask = "flat.dis", length = [500, 200], azimuth = 40 },
  { mask = "flat.dis", data = "flat.csv", trend = ["constant", "drift.npy"], mean = "drift.npy" },
  { mask = "feet.dis", crs = "EPSG:25832" },
  { mask = "feet.dis", crs = "EPSG:25832", data = "feet.csv", analysis = "study:highest", seed = 3 },
  { mask = "uneven.dis", samples = 2, seed = [7, 1], transform = "beta(3, 5, scale=0.45)", tail = true },
  { mask = "uneven.dis", data = "wells.csv", samples = 2, transform = "normal-score", tail = true },
  { mask = "vertices.disv" },
  { mask = "vertices.disv", data = "wells.csv", zones = "zones.npy", trend = "zones", scale = 2 },
  { mask = "vertices.disv", analysis = "study:highest", seed = 3, eigenvectors = false },
  { mask = "vertices.disv", data = "wells.csv", analysis = "study:highest", seed = 3 },
  { mask = "vertices.disv", distances = "true", kernel = "study:layered" },
  { mask = "feet.disv", crs = "EPSG:25832", data = "feet.csv" },
  { mask = "nodes.disu" },
  { mask = "corners.grdecl" },
  { mask = "triangles.vtu" },
  { shape = [260, 240], kernel = "gaussian", length = [0.2, 0.13], modes = 70, eigenvectors = "compact" },
]
"""
STUDY = """import numpy as np


def layered(lags):
    return np.exp(-np.linalg.norm(lags / (400.0, 300.0, 30.0), axis=-1))


def highest(kle, params):
    (field,) = kle.sample(1, params["seed"], tail=True)
    east = kle.grid.points()[..., 0].ravel()[np.nanargmax(field)]
    return {"highest": np.nanmax(field), "east": east, "row": field[0]}
"""


def _numbers(values):
    return " ".join(f"{value:.10g}" for value in np.ravel(values))


def _block(name, *lines):
    return "\n".join([f"BEGIN {name}", *lines, f"END {name}", ""])


def _options(unit):
    return _block("options", f"LENGTH_UNITS {unit}", "XORIGIN 512000", "YORIGIN 5401000", "ANGROT 25")


def _arrays(**arrays):
    return _block("griddata", *(f"{name}\nINTERNAL\n{_numbers(values)}" for name, values in arrays.items()))


def _layers(count, layers):
    """The arrays of a model with `count` cells in each layer. They undulate, and have inactive cells."""
    top = 60 + np.round(5 * np.sin(np.arange(count) / 3), 2)
    botm = [top - depth for depth in (12, 30, 55)[:layers]]
    return {"top": top, "botm": botm, "idomain": 1 * (np.arange(layers * count) % 17 != 3)}


def _dis(delr, delc, layers, unit="meters"):
    dimensions = _block("dimensions", f"NLAY {layers}", f"NROW {len(delc)}", f"NCOL {len(delr)}")
    arrays = _arrays(delr=delr, delc=delc, **_layers(len(delr) * len(delc), layers))
    return _options(unit) + dimensions + arrays


def _plan(nx, ny):
    """The vertices of uneven quadrilaterals, and the four of each cell in clockwise order."""
    i, j = np.indices((nx + 1, ny + 1)).reshape(2, -1)
    x = 1200 * (i / nx) ** 1.3 + 8 * np.sin(2 * j)
    y = 900 * j / ny + 15 * np.cos(i)
    first = np.flatnonzero((i < nx) & (j < ny))
    return np.column_stack([x, y]).round(), first[:, None] + [0, 1, ny + 2, ny + 1]


def _polygons(vertices, cells):
    points = (f"{number} {_numbers(xy)}" for number, xy in enumerate(vertices, 1))
    polygons = (
        f"{number} {_numbers(vertices[cell].mean(axis=0))} 4 {_numbers(cell + 1)}"
        for number, cell in enumerate(cells, 1)
    )
    return _block("vertices", *points) + _block("cell2d", *polygons)


def _disv(nx, ny, unit="meters"):
    vertices, cells = _plan(nx, ny)
    dimensions = _block("dimensions", "NLAY 2", f"NCPL {len(cells)}", f"NVERT {len(vertices)}")
    return _options(unit) + dimensions + _arrays(**_layers(len(cells), 2)) + _polygons(vertices, cells)


def _disu():
    """Two layers of nodes, in which each node is connected to the one above or below it."""
    vertices, cells = _plan(4, 3)
    count = 2 * len(cells)
    nodes = np.arange(count)
    top = np.where(nodes < len(cells), 60, 45) + nodes % len(cells) / 4
    dimensions = _block("dimensions", f"NODES {count}", f"NJA {2 * count}", f"NVERT {len(vertices)}")
    connections = _arrays(
        iac=np.full(count, 2),
        ja=np.column_stack([nodes, np.roll(nodes, len(cells))]) + 1,
        ihc=np.zeros(2 * count),
        cl12=np.full(2 * count, 7.5),
        hwva=np.full(2 * count, 9e4),
    ).replace("griddata", "connectiondata")
    arrays = _arrays(top=top, bot=top - 15, area=np.full(count, 9e4))
    return (
        _options("meters") + dimensions + arrays + connections + _polygons(vertices, np.tile(cells, (2, 1)))
    )


def _grdecl():
    """A dipping reservoir of 6 by 5 by 3 cells, whose layers bend."""
    pillars = [(200 * i, 180 * j, 1000, 200 * i, 180 * j, 1200) for j in range(6) for i in range(7)]
    k, j, i = (np.indices((6, 10, 12)) + 1) // 2
    keywords = {
        "SPECGRID": "6 5 3 1 F",
        "MAPAXES": "511940 5401080 512000 5401000 512080 5401060",
        "COORD": "\n".join(map(_numbers, pillars)),
        "ZCORN": "\n".join(map(_numbers, (1000 + 20 * k + 6 * i + j**2).reshape(-1, 12))),
        "ACTNUM": "2*0 88*1",
    }
    return "".join(f"{keyword}\n{values} /\n" for keyword, values in keywords.items())


def read(folder, name):
    """The grid or the mesh of one of MODELS."""
    options = dict(MODELS[name])
    return hk.read_grid(folder / options.pop("source"), **options)


def _wells(grid):
    """A table of seven wells, each near the centre of an active cell in plan."""
    points = grid.points()[grid.mask]
    points = np.round(points[np.arange(1, 8) ** 2 * 37 % len(points)] + 1.5, 1)
    if grid.ndim == 3:
        points[:, 2] = [52, 40, 41, 53, 38, 51, 39]
    rows = np.column_stack([points, [2.5, 0.3, 11, 4, 0.9, 6.5, 1.7]])
    header = ",".join([*"xyz"[: grid.ndim], "value"])
    return "\n".join([header, *(_numbers(row).replace(" ", ",") for row in rows), ""])


def write(folder):
    folder.mkdir()
    texts = {
        "job.toml": JOB,
        "study.py": STUDY,
        "even.dis": _dis([100] * 12, [100] * 9, 3),
        "flat.dis": _dis([100] * 12, [75] * 12, 1),
        "feet.dis": _dis([150] * 8, [150] * 6, 2, "feet"),
        "uneven.dis": _dis([400, 200, 90, 50, 60, 100, 300], [350, 150, 60, 90, 250], 2),
        "vertices.disv": _disv(15, 11),
        "feet.disv": _disv(7, 6, "feet"),
        "nodes.disu": _disu(),
        "corners.grdecl": _grdecl(),
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    vertices, cells = _plan(6, 5)
    triangles = np.vstack([cells[:, [0, 2, 1]], cells[:, [0, 3, 2]]])
    points = np.pad(vertices, [(0, 0), (0, 1)])
    meshio.write_points_cells(folder / "triangles.vtu", points, [("triangle", triangles)])
    for table, model in (("wells", "vertices"), ("flat", "flat"), ("feet", "feet")):
        (folder / f"{table}.csv").write_text(_wells(read(folder, model)))
    np.save(folder / "drift.npy", np.sin(np.arange(144).reshape(12, 12) / 9).round(3))
    np.save(folder / "zones.npy", np.where(np.arange(330).reshape(2, 165) % 165 < 80, 1, 4))
