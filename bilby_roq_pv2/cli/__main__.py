"""``python -m bilby_roq_pv2.cli``."""

import sys

from bilby_roq_pv2.cli import main

if __name__ == "__main__":
    sys.exit(main())
