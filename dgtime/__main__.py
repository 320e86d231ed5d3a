"""`python -m dgtime`."""

import sys

from dgtime.cli.main import main

sys.exit(main())
