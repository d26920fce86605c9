"""`python -m rarely` is the `rarely` command."""

import sys

from rarely.cli import main

if __name__ == "__main__":
    sys.exit(main())
