import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parent.parent)  # the package and its helpers are in tests/
    sys.stdout.reconfigure(line_buffering=True)

    from hunt.command import main

    sys.exit(main())
