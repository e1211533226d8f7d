import sys

from odebound.cli import main

sys.exit(main())
