"""The files with which PEST++ and pyEMU calibrate an expansion's coefficients.

Their formats are those of the PEST++ Users Manual.
"""

import math

import numpy as np

from hpc_kle.formats.parameters import coefficient_names, tail_name

_SPACE = 22  # characters that a template leaves for a number, which is enough for double precision
_BOUND = 6.0  # standard deviations; narrower bounds would clip some of a large ensemble's values
_INCREMENT = 0.01  # of a coefficient, for finite differences


def input_name(prefix: str) -> str:
    """The file that the template fills, and that the forward command reads."""
    return f"{prefix}.dat"


def pest_files(prefix: str, prior: np.ndarray, *, tails: bool, forward: str) -> dict[str, list[str]]:
    """The lines of each file, by its name. `prior` has a row of coefficients for each member.

    With `tails`, member i has tail i. The control file's own values get the next one.
    """
    count = len(prior)
    coefficients = coefficient_names(prefix, prior.shape[1])
    initial = dict.fromkeys(coefficients, 0) | ({tail_name(prefix): count} if tails else {})
    bound = max(_BOUND, math.ceil(np.abs(prior).max()))
    parameters = [
        f"{name},none,relative,0.0,{-bound:.1f},{bound:.1f},{prefix},1.0,0.0,1,1.0" for name in coefficients
    ]
    if tails:
        parameters.append(f"{tail_name(prefix)},fixed,relative,{count}.0,-1.0,1.0e9,{prefix},1.0,0.0,1,")
    members = ([number, *xi.tolist(), *[number] * tails] for number, xi in enumerate(prior))
    return {
        f"{input_name(prefix)}.tpl": ["ptf ~", *(f"{name} ~{name:^{_SPACE - 2}}~" for name in initial)],
        input_name(prefix): [f"{name} {value:{_SPACE}.1f}" for name, value in initial.items()],
        f"{prefix}_parameters.csv": [
            "parnme,partrans,parchglim,parval1,parlbnd,parubnd,pargp,scale,offset,dercom,standard_deviation",
            *parameters,
        ],
        f"{prefix}_groups.csv": [
            "pargpnme,inctyp,derinc,derinclb,forcen,derincmul,dermthd,splitthresh,splitreldiff,splitaction",
            f"{prefix},absolute,{_INCREMENT},{_INCREMENT},switch,2.0,parabolic,0.0,0.5,smaller",
        ],
        f"{prefix}.unc": [
            "START STANDARD_DEVIATION",
            *(f"{name} 1.0" for name in coefficients),
            "END STANDARD_DEVIATION",
        ],
        f"{prefix}_prior.csv": [
            ",".join(["real_name", *initial]),
            *(",".join(map(repr, row)) for row in members),
        ],
        f"{prefix}_forward.txt": [forward],
    }
