"""`python -m dgtime`."""

import sys

from dgtime.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
