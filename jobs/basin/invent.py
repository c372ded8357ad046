"""Invent the basin: python jobs/basin/invent.py

This wrote the folder model/ and the files truth.txt, wells.csv and heads.csv beside it. The study needs only
those. The true field is drawn from a dense Cholesky factor, so that it owes nothing to hpc-kle.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from forward import run_modflow
from scipy.spatial.distance import cdist

HERE = Path(__file__).parent
ORIGIN = np.array([512_000, 4_310_000])  # of the model's lower left corner, on the map
WIDTH = 6400
HEIGHT = 4000  # metres, as are all lengths
COARSEST = 160
FINEST = 40
LAYERS = 3
THICKNESS = 20
TOP = 60
PUMPS = np.array([[1730, 2820], [3430, 1020], [4720, 2780]])  # they draw from the lowest layer
MEAN = 0.4
VARIANCE = 0.25
LENGTHS = (900, 900, 50)  # of log10 K, with K in m/d; the kernel is exponential
WELLS = 40
PIEZOMETERS = 60
HEAD_ERROR = 0.05

Square = tuple[int, int, int]  # the lower left corner, and the side


def river(x: np.ndarray | float) -> np.ndarray:
    """The river's y at x. It flows to the east."""
    return 1950 + 380 * np.sin(x / 800)


def is_inside(x: float, y: float) -> bool:
    """Whether a point lies in the basin, which is a dented oval."""
    across = complex(2 * x / WIDTH - 1, 2 * y / HEIGHT - 1)
    return abs(across) < 1.02 + 0.07 * np.sin(3 * np.angle(across) + 1)


def refined(x: int, y: int, side: int) -> Iterator[Square]:
    """A square's cells: it is halved once along the river, and twice around the pumps."""
    centre = np.array([x, y]) + side / 2
    near_pump = np.abs(PUMPS - centre).max(axis=1).min() < 1.6 * side
    near_river = side == COARSEST and abs(centre[1] - river(centre[0])) < side
    if side > FINEST and (near_pump or near_river):
        half = side // 2
        for east, north in (0, half), (half, half), (0, 0), (half, 0):
            yield from refined(x + east, y + north, half)
    else:
        yield x, y, side


def outline(x: int, y: int, side: int, step: int) -> list[tuple[int, int]]:
    """Points around a square, clockwise, and `step` apart."""
    steps = range(0, side, step)
    west = [(x, y + s) for s in steps]
    north = [(x + s, y + side) for s in steps]
    return west + north + [(x + side, y + side - s) for s in steps] + [(x + side - s, y) for s in steps]


def write(name: str, **blocks: Iterable[str]) -> None:
    """Write a file of the model. The block `period` is that of the one stress period."""
    with (HERE / "model" / name).open("w", encoding="ascii") as file:
        for block, lines in blocks.items():
            number = " 1" if block in ("period", "solutiongroup") else ""
            print(f"BEGIN {block}{number}", *lines, f"END {block}", sep="\n", file=file)


def write_cells(squares: list[Square], centres: np.ndarray) -> None:
    """Write the DISV package. A cell also lists the corners of smaller neighbours, which connects them."""
    corners = sorted({point for x, y, side in squares for point in outline(x, y, side, side)})
    numbers = {point: number for number, point in enumerate(corners, 1)}
    rings = [[numbers[point] for point in outline(*square, FINEST) if point in numbers] for square in squares]
    bottoms = [f"CONSTANT {TOP - THICKNESS * (layer + 1)}" for layer in range(LAYERS)]
    write(
        "basin.disv",
        options=["LENGTH_UNITS meters", "NOGRB", f"XORIGIN {ORIGIN[0]}", f"YORIGIN {ORIGIN[1]}"],
        dimensions=[f"NLAY {LAYERS}", f"NCPL {len(squares)}", f"NVERT {len(corners)}"],
        griddata=["top", f"CONSTANT {TOP}", "botm LAYERED", *bottoms],
        vertices=[f"{number} {x} {y}" for (x, y), number in numbers.items()],
        cell2d=[
            f"{cell} {x:g} {y:g} {len(ring)} {' '.join(map(str, ring))}"
            for cell, ((x, y), ring) in enumerate(zip(centres, rings, strict=True), 1)
        ],
    )


def write_flow(centres: np.ndarray) -> None:
    """Write the rest of the model: steady, confined flow from recharge to the river and the pumps."""
    packages = ("disv", "ic", "npf", "rch", "riv", "wel", "oc")
    write(
        "mfsim.nam",
        timing=["TDIS6 basin.tdis"],
        models=["GWF6 basin.nam basin"],
        exchanges=[],
        solutiongroup=["IMS6 basin.ims basin"],
    )
    write("basin.nam", packages=[f"{kind.upper()}6 basin.{kind}" for kind in packages])
    write("basin.tdis", options=["TIME_UNITS days"], dimensions=["NPER 1"], perioddata=["1 1 1"])
    write(
        "basin.ims",
        nonlinear=["OUTER_DVCLOSE 1e-4", "OUTER_MAXIMUM 50"],
        linear=["INNER_MAXIMUM 300", "INNER_DVCLOSE 1e-5", "INNER_RCLOSE 0.01", "RELAXATION_FACTOR 0.97"],
    )
    write("basin.ic", griddata=["strt", "CONSTANT 75"])
    files = [f"OPEN/CLOSE k_layer{layer + 1}.ref" for layer in range(LAYERS)]
    write(
        "basin.npf",
        options=["K33OVERK"],
        griddata=["icelltype", "CONSTANT 0", "k LAYERED", *files, "k33", "CONSTANT 0.1"],
    )
    write("basin.rch", options=["READASARRAYS"], period=["recharge", "CONSTANT 8e-4"])
    x, y = centres.T
    reaches = [
        f"1 {cell + 1} {78 - x[cell] / 1000:.2f} 500 50" for cell in np.flatnonzero(abs(y - river(x)) < 45)
    ]
    write("basin.riv", dimensions=[f"MAXBOUND {len(reaches)}"], period=reaches)
    pumps = [f"{LAYERS} {cell + 1} -1000" for cell in cdist(PUMPS, centres).argmin(axis=1)]
    write("basin.wel", dimensions=[f"MAXBOUND {len(pumps)}"], period=pumps)
    write("basin.oc", options=["HEAD FILEOUT basin.hds"], period=["SAVE HEAD LAST"])


def true_field(centres: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """log10 K, of shape (layers, cells)."""
    points = np.array([(x, y, THICKNESS * layer) for layer in range(LAYERS) for x, y in centres]) / LENGTHS
    factor = np.linalg.cholesky(VARIANCE * np.exp(-cdist(points, points)))
    return (MEAN + factor @ random.standard_normal(len(points))).reshape(LAYERS, -1).round(3)


def write_table(name: str, header: str, rows: Iterable[tuple]) -> None:
    np.savetxt(HERE / name, list(rows), fmt="%.10g", delimiter=",", header=header, comments="")


def main() -> None:
    random = np.random.default_rng(2026)
    coarse = [(x, y) for y in range(0, HEIGHT, COARSEST) for x in range(0, WIDTH, COARSEST)]
    inside = [(x, y) for x, y in coarse if is_inside(x + COARSEST / 2, y + COARSEST / 2)]
    squares = [square for x, y in inside for square in refined(x, y, COARSEST)]
    centres = np.array([(x + side / 2, y + side / 2) for x, y, side in squares])
    (HERE / "model").mkdir(exist_ok=True)
    write_cells(squares, centres)
    write_flow(centres)

    truth = true_field(centres, random)
    np.savetxt(HERE / "truth.txt", truth.reshape(-1, 1), fmt="%.3f")
    heads = run_modflow(10**truth)

    # Each well has a conductivity in every layer, and each piezometer has a head in one.
    areas = np.array([side**2 for _, _, side in squares])
    cells = random.choice(len(squares), WELLS + PIEZOMETERS, replace=False, p=areas / areas.sum())
    on_map = centres + ORIGIN
    layers = range(LAYERS)
    wells = [(*on_map[c], k + 1, float(f"{10 ** truth[k, c]:.4g}")) for c in cells[:WELLS] for k in layers]
    write_table("wells.csv", "x,y,layer,K", wells)
    measured = (heads + random.normal(0, HEAD_ERROR, heads.shape)).round(3)
    screens = zip(random.integers(LAYERS, size=PIEZOMETERS), cells[WELLS:], strict=True)
    rows = [(*on_map[c], k + 1, measured[k, c], HEAD_ERROR) for k, c in screens]
    write_table("heads.csv", "x,y,layer,head,error", rows)


if __name__ == "__main__":
    main()
