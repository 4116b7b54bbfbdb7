"""The package's logger: a child of bilby's, so that it shares its level and its log files."""

import logging

logger = logging.getLogger("bilby.roq_pv2")
