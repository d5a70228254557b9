"""`python -m dfield` is the `dfield` command."""

import sys

from dfield._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
