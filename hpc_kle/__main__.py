"""`python -m hpc_kle` is the `hpc-kle` command."""

from hpc_kle.cli import main

if __name__ == "__main__":
    main(prog_name="hpc-kle")
