"""`python -m ssinference`."""

import sys

from ssinference.cli import main

if __name__ == "__main__":
    sys.exit(main())
