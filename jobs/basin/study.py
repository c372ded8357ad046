"""Calibrate the basin's conductivity to its heads. docs/example.md walks through this.

    mpiexec -n 2 python -m mpi4py jobs/basin/study.py results/basin

Started through mpi4py, an error on one rank ends all of them.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from forward import MODEL, run_modflow
from iterative_ensemble_smoother import ESMDA
from mpi4py import MPI
from threadpoolctl import threadpool_limits

import hpc_kle as hk

HERE = Path(__file__).parent
WORLD = MPI.COMM_WORLD
MEMBERS = 600
STEPS = 6
MODES = 200
SEED = 1


def conditioned_expansion() -> tuple[hk.Expansion, float]:
    """The expansion of log10 K through the wells, and the mean that goes with it."""
    mesh = hk.read_grid(MODEL / "mfsim.nam")
    wells = hk.read_data(HERE / "wells.csv", layer="layer")
    # Three layers say little about the vertical length, so it is set to the thickness of two.
    start = hk.Exponential((500, 500, 40))
    found = hk.fit(wells, start, mesh, log=10, free=["variance", "length[:2]"])
    print(found)
    return hk.solve(mesh, found.kernel, MODES, data=wells, tol=1e-6), found.mean


def simulate(grid: hk.Mesh, fields: np.ndarray, measured: hk.Data) -> np.ndarray:
    """The heads at the piezometers for the fields of all ranks, in the members' order."""
    cells = grid.locate(measured.points, layer=measured.layer)
    heads = [run_modflow(grid.to_modflow(field)).ravel()[cells] for field in fields]
    return np.concatenate(WORLD.allgather(heads))


def misfit(heads: np.ndarray, measured: hk.Data) -> float:
    """The root mean square of the differences from the measured heads, over all members."""
    return float(np.sqrt(np.mean((heads - measured.values) ** 2)))


def calibrate(kle: hk.Expansion, mean: float, measured: hk.Data, members: int, steps: int) -> dict:
    """The prior's and the posterior's log10 K and heads. Every rank makes this call, and gets them all."""
    mine = np.array_split(np.arange(members), WORLD.size)[WORLD.rank]
    xi = kle.coefficients(members, SEED)
    tails = kle.tail(len(mine), SEED, start=mine[0])  # each member has its own, and keeps it
    smoother = ESMDA(measured.error**2, measured.values, alpha=3.0 ** -np.arange(steps), seed=SEED)
    results = {"mean": mean}
    for step in range(steps + 1):
        fields = kle.field(xi[mine], mean, log=10, tail=tails)
        heads = simulate(kle.grid, fields, measured)
        if stage := {0: "prior", steps: "posterior"}.get(step):
            results[stage] = np.log10(np.concatenate(WORLD.allgather(fields)))
            results[f"{stage}_heads"] = heads
        if WORLD.rank == 0:
            print(f"After {step} of {steps} steps, the misfit is {misfit(heads, measured):.3f} m", flush=True)
            if step < steps:
                smoother.prepare_assimilation(Y=heads.T, truncation=1.0)
                xi = smoother.assimilate_batch(X=xi.T).T
        xi = WORLD.bcast(xi)
    return results


def scores(ensemble: np.ndarray, truth: np.ndarray, unknown: np.ndarray) -> dict[str, float]:
    """How well an ensemble of log10 K knows the truth at the `unknown` cells."""
    ensemble = ensemble[:, unknown]
    truth = truth[unknown]
    low, high = np.quantile(ensemble, [0.05, 0.95], axis=0)
    return {
        "coverage": float(np.mean((low <= truth) & (truth <= high))),
        "width": float(np.mean(high - low)),
        "error": float(np.sqrt(np.mean((ensemble.mean(axis=0) - truth) ** 2))),
    }


def report(kle: hk.Expansion, measured: hk.Data, results: dict, out: Path) -> None:
    """Print the scores, and write the results. Nothing else looks at the truth."""
    from picture import draw

    truth = hk.read_field(HERE / "truth.txt", kle.grid)
    unknown = kle.grid.mask.copy()
    unknown.flat[kle.grid.locate(kle.data.points, layer=kle.data.layer)] = False
    summary = {}
    for stage in "prior", "posterior":
        found = scores(results[stage], truth, unknown) | {
            "misfit": misfit(results[f"{stage}_heads"], measured)
        }
        summary[stage] = found
        print(
            f"The {stage}'s 90% band holds the truth in {found['coverage']:.0%} of the cells, and is "
            f"{found['width']:.2f} wide in log10 K.\n"
            f"  Its mean is off by {found['error']:.3f}, and its heads by {found['misfit']:.3f} m."
        )
    out.mkdir(parents=True, exist_ok=True)
    (out / "summary.json").write_text(json.dumps(summary, indent=2), encoding="ascii")
    kle.save(out / "kle.h5", overwrite=True)
    np.savez(out / "ensembles.npz", **results)
    draw(truth, results, summary, kle.data, measured).savefig(out / "basin.png", dpi=100)
    print(f"The {MODES} modes hold {kle.energy:.0%} of the variance. The picture is {out / 'basin.png'}.")


def main() -> None:
    parser = argparse.ArgumentParser(description="Calibrate the basin's conductivity to its heads.")
    parser.add_argument("out", type=Path, help="the folder for the results")
    parser.add_argument("--members", type=int, default=MEMBERS, help="the size of the ensemble")
    parser.add_argument("--steps", type=int, default=STEPS, help="how often the smoother updates it")
    given = parser.parse_args()
    if given.members < max(2, WORLD.size) or given.steps < 1:
        parser.error("Give at least one step, and at least two members and one for each rank.")

    threadpool_limits(1)  # the ranks already fill the cores
    kle, mean = WORLD.bcast(conditioned_expansion() if WORLD.rank == 0 else None)
    measured = hk.read_data(HERE / "heads.csv", layer="layer", value="head")
    results = calibrate(kle, mean, measured, given.members, given.steps)
    if WORLD.rank == 0:
        report(kle, measured, results, given.out)


if __name__ == "__main__":
    main()
