"""An event's time and strain from the Gravitational Wave Open Science Center."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from bilby_roq_pv2.log import logger

if TYPE_CHECKING:
    from gwpy.timeseries import TimeSeries

_SITES = ("H1", "L1", "V1", "K1")  # GEO600 is listed too, but adds next to nothing


class Listing(NamedTuple):
    """An event's GPS time, and the address of each detector's file."""

    time: float
    urls: dict[str, str]


def locate(event: str, detectors: Sequence[str] | None, host: str | None) -> Listing:
    """Of each detector's files, the one with the most strain before the event."""
    from gwosc import api, datasets
    from gwosc.locate import get_event_urls
    from gwpy.io.cache import file_segment

    if not re.fullmatch(r"\w[\w.@-]*", event):
        raise ValueError(f"{event!r} is no event's name, such as GW150914. Files follow --strain.")
    host, urls = (host or api.DEFAULT_URL).rstrip("/"), {}
    try:
        time = float(datasets.event_gps(event, host=host))
        listed = datasets.event_detectors(event, host=host)
        for name in detectors or [site for site in _SITES if site in listed]:
            files = get_event_urls(event, detector=name, host=host) if name in listed else []
            files = [url for url in files if time in file_segment(url)]
            if not files:
                raise ValueError(
                    f"{host} has no strain of {name} for {event}. It lists "
                    f"{', '.join(sorted(listed))}: choose with --detectors."
                )
            urls[name] = min(files, key=lambda url: file_segment(url)[0])
    except OSError as error:  # as all of requests' errors are
        if getattr(getattr(error, "response", None), "status_code", None) == 404:
            raise ValueError(
                f"{host} knows no event {event}. Give its full name, such as GW190521_074359."
            ) from None
        raise OSError(
            f"{host} does not answer ({type(error).__name__}). Check the network, or give the "
            "files with --strain and --trigger-time."
        ) from error
    if not urls:
        raise ValueError(f"{host} lists no strain of {', '.join(_SITES)} for {event}.")
    return Listing(time, urls)


def download(url: str) -> "TimeSeries":
    """The file is kept in astropy's cache, as gwpy keeps it."""
    from gwpy.timeseries import TimeSeries

    logger.info(f"Fetching {url}")
    try:
        return TimeSeries.read(url, format="hdf5.gwosc", cache=True)
    except OSError as error:
        raise OSError(f"{url} cannot be fetched ({error}). Try again later.") from error
