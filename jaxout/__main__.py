"""`python -m jaxout` is the `jaxout` command."""

import sys

from jaxout._cli import main

if __name__ == "__main__":
    sys.exit(main())
