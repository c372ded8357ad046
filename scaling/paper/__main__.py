"""The experiments of Wildt and Nowak: python -m scaling.paper [SECTION...]"""

from scaling.paper.accuracy import counts, validation
from scaling.paper.costs import masked, storage, times
from scaling.paper.gallery import gallery
from scaling.sections import command

SECTIONS = {run.__name__: run for run in (validation, times, storage, masked, counts, gallery)}
main = command(SECTIONS, __doc__)

if __name__ == "__main__":
    main()
