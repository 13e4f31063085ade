"""Run the ``dfbe`` command as ``python -m dfbe``."""

import sys

from dfbe._cli import main

if __name__ == "__main__":
    sys.exit(main())
