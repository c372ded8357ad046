"""What a solve is asked for."""

from dataclasses import dataclass
from typing import Any, Self

from hpc_kle.domain import Domain
from hpc_kle.errors import InputError, did_you_mean, integer, number

SOLVERS = ("auto", "arpack", "block", "dense")


class _DefaultTolerance(float):
    """The default of `tol`, which can be told from a 1e-10 that the user gave."""


DEFAULT_TOL = _DefaultTolerance(1e-10)


@dataclass(frozen=True)
class Request:
    """The arguments of `solve` beside the grid and the kernel."""

    modes: int | None
    energy: float | None
    tol: float
    solver: str
    threads: int

    @classmethod
    def for_cells(cls, grid: Domain, *, tol: Any = DEFAULT_TOL, **arguments: Any) -> Self:
        """As `checked`. The default tolerance is that of the cells."""
        if isinstance(tol, _DefaultTolerance):
            tol = grid.default_tol
        return cls.checked(grid.n_active, tol=tol, **arguments)

    @classmethod
    def checked(
        cls,
        n_active: int,
        modes: Any = None,
        energy: Any = None,
        tol: Any = 1e-10,
        solver: Any = "auto",
        threads: Any = 1,
    ) -> Self:
        """The request for a grid of `n_active` cells, or an InputError."""
        if modes is None and energy is None:
            raise InputError("Say how many modes you want: give modes (such as 100), energy (0.95), or both.")
        if energy is not None:
            energy = number("energy, a share of the variance,", energy, above=0.0, most=1.0)
        if modes is not None:
            modes = integer("modes", modes)
            if modes > n_active and energy is None:
                raise InputError(
                    f"modes is {modes}, but the grid has only {n_active} active cells, and so as many modes. "
                    f"Ask for at most {n_active}."
                )
            modes = min(modes, n_active)  # as a cap beside energy it may be generous
        name = str(solver).strip().lower()
        if name not in SOLVERS:
            raise InputError(f"There is no solver {solver!r}. {did_you_mean(solver, SOLVERS)}")
        return cls(modes, energy, number("tol", tol, least=0.0, most=1.0), name, integer("threads", threads))
