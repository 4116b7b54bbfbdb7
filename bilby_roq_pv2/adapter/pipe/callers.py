"""What bilby and bilby_pipe know about a run, but do not pass to a likelihood.

Neither has a hook for it, so it is read from the calling function's variables. Only safeguards rest
on this: if the caller is not recognised, the likelihood works from its arguments alone.
"""

import inspect
from typing import Any


def variables_of_caller(module: str, function: str) -> dict[str, Any]:
    """The local variables of that function if it is calling us, directly or not; else none."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == function and frame.f_globals.get("__name__") == module:
            return dict(frame.f_locals)
        frame = frame.f_back
    return {}
