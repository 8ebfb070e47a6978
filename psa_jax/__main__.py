"""`python -m psa_jax` is the `psa` command."""

import sys

from psa_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
