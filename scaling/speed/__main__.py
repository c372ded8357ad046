"""The speed benchmark: python -m scaling.speed [SECTION...]"""

from scaling.sections import command
from scaling.speed.accuracy import ample, coarse, energy, tolerance
from scaling.speed.against_release import compact, release, ten_million
from scaling.speed.choices import choices
from scaling.speed.facies import facies
from scaling.speed.fields import conditioning, fields
from scaling.speed.fitting import fit, fit_errors
from scaling.speed.footprint import memory, shell
from scaling.speed.forward import forward
from scaling.speed.large import large
from scaling.speed.mesh_fields import mesh_fields
from scaling.speed.products import products
from scaling.speed.solves import peer, solves, stages, threads
from scaling.speed.tails import tails

_ALL = (solves, stages, coarse, tolerance, energy, fields, conditioning, tails, mesh_fields, facies)
_ALL += (products, threads, choices, memory, shell, peer)
_ALL += (ample, compact, ten_million, release, large, forward)
_ALL += (fit, fit_errors)
SECTIONS = {run.__name__: run for run in _ALL}
main = command(SECTIONS, __doc__)

if __name__ == "__main__":
    main()
