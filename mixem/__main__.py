"""The entry point for `python -m mixem`."""

import sys

from mixem.cli import main

if __name__ == "__main__":
    sys.exit(main())
