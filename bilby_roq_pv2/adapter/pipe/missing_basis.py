"""A hint for an ini file whose ``roq-folder`` is gone, as LIGO's is on any other cluster.

bilby_pipe reads that folder before it makes a likelihood, and stops with numpy's bare
``FileNotFoundError``. Our only earlier moment is the import of this package, as when bilby_pipe
asks ``dynesty_roq`` which files HTCondor must transfer. With ``--local`` there may be none.
"""

import contextlib
import os

from bilby_roq_pv2.adapter.pipe.callers import UnseenError, calling_job
from bilby_roq_pv2.log import logger

_FILES = (
    *("params.dat", "B_linear.npy", "B_quadratic.npy"),
    *("fnodes_linear.npy", "fnodes_quadratic.npy"),
)


def warn_of_missing_basis() -> None:
    """If bilby_pipe is calling, and its job for our likelihood names a folder with no basis."""
    with contextlib.suppress(UnseenError):  # the likelihood says so, if it is reached
        job = calling_job()
        folder = getattr(job, "roq_folder", None)
        if job is None or folder is None or "bilby_roq_pv2" not in job.likelihood_type:
            return
        if missing := [name for name in _FILES if not os.path.exists(os.path.join(folder, name))]:
            fault = f"has no {missing[0]}" if os.path.isdir(folder) else "does not exist"
            logger.warning(
                f"roq-folder = {folder} {fault} on this machine, and bilby_pipe will stop if it "
                "is the same where the jobs run. Remove that line: bilby_roq_pv2 needs no "
                "roq-folder, since it has its own bases."
            )
