"""`python -m mortlaw`."""

import sys

from mortlaw.cli import main

sys.exit(main())
