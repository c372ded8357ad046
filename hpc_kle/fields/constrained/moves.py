"""The two compiled moves of the chain. Each leaves the constrained Gaussian law as it is.

`bounce` is exact Hamiltonian Monte Carlo (Pakman and Paninski, J. Comput. Graph. Stat. 23, 2014). `slide` is
elliptical slice sampling (Murray, Adams and MacKay, AISTATS 2010), on the surface on which screens hold.
"""

import math

import numpy as np

from hpc_kle.runtime.jit import compiled, helper

_NEWTON_STEPS = 20
_VECTOR = "f8[::1]"
_MATRIX = "f8[:, ::1]"


@helper
def _arrival(place: float, speed: float, wall: float) -> float:
    """tan(t / 2) for the first time t at which  place · cos t + speed · sin t  falls to the wall."""
    gap = max(place - wall, 0.0)
    pull = place + wall
    square = speed * speed + pull * gap
    if not square >= 0:
        return np.inf
    if speed <= 0:
        return gap / (math.sqrt(square) - speed)
    return (speed + math.sqrt(square)) / pull if pull > 0 else np.inf


@compiled(f"i8({_VECTOR}, {_VECTOR}, {_VECTOR}, {_VECTOR}, {_MATRIX}, f8, i8)")
def bounce(
    x: np.ndarray,
    v: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    covariance: np.ndarray,
    time: float,
    most: int,
) -> int:
    """Swing about 0 for a `time` below π, and bounce off the bounds. The place x and the speed v change.

    It returns the number of bounces, and stops short if that reaches `most`.
    """
    for bounces in range(most):
        first = math.tan(time / 2)
        hit = -1
        for i in range(len(x)):
            if min(x[i] - low[i], high[i] - x[i]) < 2 * first * (abs(v[i]) + abs(x[i]) * first):
                arrival = min(_arrival(x[i], v[i], low[i]), _arrival(-x[i], -v[i], -high[i]))
                if arrival < first:
                    first = arrival
                    hit = i
        cos = (1 - first * first) / (1 + first * first)
        sin = 2 * first / (1 + first * first)
        column = covariance[hit]
        push = 2 * (v[hit] * cos - x[hit] * sin) / column[hit] if hit >= 0 else 0.0
        for i in range(len(x)):
            moved = x[i] * cos + v[i] * sin
            v[i] = v[i] * cos - x[i] * sin - push * column[i]
            x[i] = moved
        if hit < 0:
            return bounces
        time -= 2 * math.atan(first)
    return most


@helper
def _interpolated(x: float, xs: np.ndarray, ys: np.ndarray) -> tuple[float, float]:
    """The value and the slope at x of the broken line through these points."""
    below = 0
    above = len(xs) - 1
    while above - below > 1:
        middle = (below + above) // 2
        if xs[middle] <= x:
            below = middle
        else:
            above = middle
    slope = (ys[above] - ys[below]) / (xs[above] - xs[below])
    return ys[below] + slope * (x - xs[below]), slope


@helper
def _solve(system: np.ndarray) -> float:
    """Solve the equations in these rows for their last column, in place. Return log |determinant|."""
    count = len(system)
    logarithm = 0.0
    for column in range(count):
        best = column
        for row in range(column, count):
            if abs(system[row, column]) > abs(system[best, column]):
                best = row
        pivot = system[best, column]
        logarithm += np.log(abs(pivot))
        for k in range(count + 1):
            scaled = system[best, k] / pivot
            system[best, k] = system[column, k]
            system[column, k] = scaled
        for row in range(count):
            factor = system[row, column] if row != column else 0.0
            for k in range(count + 1):
                system[row, k] -= factor * system[column, k]
    return logarithm


@helper
def _onto_surface(
    z: np.ndarray,
    steps: np.ndarray,
    directions: np.ndarray,
    shares: np.ndarray,
    screens: np.ndarray,
    cells: int,
    tables: np.ndarray,
    unit: float,
) -> float:
    """Move z along the `directions` until the screens hold, by Newton's method, and add the moves to `steps`.

    It returns the logarithm of the Jacobian there. That is infinite if it fails, or a level is out of bounds.
    """
    count = len(steps)
    system = np.empty((count, count + 1))
    slopes = np.empty(len(z))
    for _ in range(_NEWTON_STEPS):
        converged = True
        within = True
        for row in range(len(screens)):
            kind, total, target, low, high = screens[row]
            table = tables[1 + int(kind)]
            for i in range(cells):
                value, slopes[i] = _interpolated(z[i], tables[0], table) if shares[row, i] else (0.0, 0.0)
                total += shares[row, i] * value
            level, inverse_slope = _interpolated(total, table, tables[0])
            within &= low <= level <= high
            if row >= count:
                continue
            system[row] = 0
            for i in range(len(z)):
                level += shares[row, i] * z[i] if i >= cells else 0.0
                for k in range(count):
                    system[row, k] += (
                        shares[row, i] * (slopes[i] * inverse_slope if i < cells else 1.0) * directions[i, k]
                    )
            system[row, count] = target - level
            converged &= abs(target - level) <= 1e-9 * unit + 1e-13 * abs(target)
        logarithm = _solve(system)
        if converged:
            return logarithm if within and np.isfinite(logarithm) else np.inf
        for k in range(count):
            step = min(max(system[k, count], -2 * unit), 2 * unit)
            steps[k] += step
            for i in range(len(z)):
                z[i] += directions[i, k] * step
    return np.inf


@compiled(f"void({', '.join([_VECTOR] * 4 + [_MATRIX] * 6 + [_VECTOR, 'f8'])})")
def slide(
    values: np.ndarray,
    mean: np.ndarray,
    ellipse: np.ndarray,
    start: np.ndarray,
    directions: np.ndarray,
    precision: np.ndarray,
    shares: np.ndarray,
    screens: np.ndarray,
    bounds: np.ndarray,
    tables: np.ndarray,
    uniforms: np.ndarray,
    unit: float,
) -> None:
    """One step for a group of cells, whose `values` are followed by its screens' standardised errors.

    The values are  mean + u + directions · s,  where u and s are independent Gaussian vectors, and s has this
    `precision`. The screens fix s for each u, and its search begins at `start`. u moves on the ellipse
    through itself and the draw `ellipse`. `screens` has a row for each screen, with its kind, the sum over
    its fixed cells, its target and its limits. Those that fix s come first. `tables` has the knots and both
    φ.
    """
    count = len(start)
    u = values - mean
    for k in range(count):
        along = 0.0
        for i in range(len(u)):
            along += shares[k, i] * (values[i] - mean[i])
        for i in range(len(u)):
            u[i] -= directions[i, k] * along
    z = np.empty(len(u))
    threshold = -np.inf
    angle = 0.0
    lowest = 2 * np.pi * (uniforms[1] - 1)
    highest = lowest + 2 * np.pi
    for turn in range(1, len(uniforms)):
        steps = start.copy()
        for i in range(len(z)):
            z[i] = mean[i] + u[i] * math.cos(angle) + ellipse[i] * math.sin(angle)
            for k in range(count):
                z[i] += directions[i, k] * start[k]
        density = -_onto_surface(z, steps, directions, shares, screens, len(bounds), tables, unit)
        for k in range(count):
            for j in range(count):
                density -= steps[k] * precision[k, j] * steps[j] / 2
        for i in range(len(bounds)):
            density = density if bounds[i, 0] <= z[i] <= bounds[i, 1] else -np.inf
        if turn == 1:  # These are the present values.
            threshold = density + np.log(uniforms[0])
            angle = highest
            continue
        if density > threshold:
            for i in range(len(z)):
                values[i] = z[i]
            return
        if angle < 0:
            lowest = angle
        else:
            highest = angle
        angle = lowest + uniforms[turn] * (highest - lowest)
