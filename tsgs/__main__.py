"""`python -m tsgs`."""

import sys

from tsgs.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
