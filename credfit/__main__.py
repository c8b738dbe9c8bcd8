"""``python -m credfit``."""

import sys

from credfit.cli import main

if __name__ == "__main__":
    sys.exit(main())
