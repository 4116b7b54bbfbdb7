"""Recorded data: reading them, their noise and band, and GWOSC's stand-in."""

import http.server
import json
import threading
import urllib.parse

import bilby
import numpy as np
import pytest
from astropy.config import set_temp_cache
from gwpy.timeseries import TimeSeries, TimeSeriesDict
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from study.recorded import TRIGGER, simulate, true_noise, write_as_gwosc
from support import data_folder

from bilby_roq_pv2.study import EventSettings, Settings
from bilby_roq_pv2.study.calibration import read_envelope
from bilby_roq_pv2.study.event import Event
from bilby_roq_pv2.study.noise import read_curve
from bilby_roq_pv2.study.strain import Strain

CURVE = {"H1": "aLIGO_O4_high_asd.txt"}


def noise(**options):
    return simulate(names=["H1"], **options)[0]["H1"]


def event_of(series, **options):
    return Event(EventSettings(trigger_time=TRIGGER, strain={"H1": series}, **options))


@pytest.mark.parametrize("ending", ["gwosc", "hdf5", "gwf", "txt", "csv"])
def test_each_format_gives_the_same_strain(ending, tmp_path):
    series, path, channels = noise(before=4, after=4, rate=1024), tmp_path / f"h.{ending}", {}
    if ending == "gwosc":
        path = write_as_gwosc(series, tmp_path)
    elif ending in ("hdf5", "gwf"):
        other = TimeSeries(2 * series.value, t0=series.t0, dt=series.dt, name="H1:OTHER")
        TimeSeriesDict({one.name: one for one in (other, series)}).write(str(path))
        channels = {"H1": series.name}
        with pytest.raises(ValueError, match="give its --channel"):
            event_of(path, asd_files=CURVE)
    else:
        series.write(str(path))
    found = event_of(path, channels=channels, asd_files=CURVE).strains["H1"]
    expected = event_of(series, asd_files=CURVE).strains["H1"]
    assert (found.start, found.rate) == (expected.start, 1024)
    assert np.allclose(found.values * 1e21, expected.values * 1e21, atol=1e-9)


def test_a_segment_is_the_one_that_bilby_makes():
    series = noise()
    event = event_of(series, asd_files=CURVE)
    (ifo,) = event.detectors(event.analysis(None, Settings(duration=8)))
    assert ifo.start_time == pytest.approx(TRIGGER - 6, abs=1 / 4096)
    theirs = bilby.gw.detector.get_empty_interferometer("H1")
    theirs.strain_data.roll_off = 1.0
    first = round((ifo.start_time - series.t0.value) * 2048)
    theirs.set_strain_data_from_gwpy_timeseries(series[first : first + 8 * 2048])
    difference = np.abs(ifo.frequency_domain_strain - theirs.frequency_domain_strain)
    assert np.max(difference / np.sqrt(2 * true_noise("H1", ifo.frequency_array))) < 0.02


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.sampled_from([1024, 2048, 4096]), st.floats(0, 1), st.floats(0, 1))
def test_a_spectrum_does_not_depend_on_when_the_samples_were_taken(rate, offset, start):
    def spectrum(rate, offset):
        times = offset + np.arange(8 * rate) / rate
        pulse = np.exp(-(((times - 4) * 20) ** 2)) * np.cos(600 * times)
        return Strain("", offset, rate, pulse).spectrum(1.5 + start, 4, 1024)

    assert np.allclose(spectrum(rate, offset), spectrum(2048, 0.0), atol=1e-9)


def test_the_estimate_follows_the_true_noise_and_its_lines_through_seismic_noise():
    series = noise()
    times = np.arange(len(series)) / 2048
    series.value[:] += 3e-22 * np.sin(2 * np.pi * 73.1 * times) + 1e-16 * np.sin(7 * times)
    event = event_of(series)
    frequencies, power = event.curves["H1"]
    assert (event.lowest.frequency, event.highest.frequency) == (20, 819)
    ratios = power / true_noise("H1", frequencies)
    assert ratios[frequencies == 73] > 1000
    logs = np.log(ratios[np.abs(frequencies - 73) > 4])
    assert abs(logs.mean()) < 0.04 and logs.std() < 0.1  # Welch's own scatter is 0.35
    assert abs(np.log(ratios[frequencies < 30]).mean()) < 0.25


@pytest.mark.parametrize("kind, corner", [("highpass", 32), ("lowpass", 400)])
@pytest.mark.parametrize("order", [4, 16])
def test_the_band_avoids_a_filter(kind, corner, order, messages):
    series, sections = noise(), signal.butter(order, corner, kind, fs=2048, output="sos")
    series.value[:] = signal.sosfiltfilt(sections, series.value)
    event = event_of(series)
    limit = event.lowest if kind == "highpass" else event.highest
    assert "filtered" in limit.reason and 0.5 <= limit.frequency / corner < 2
    gain = np.abs(signal.sosfreqz(sections, [limit.frequency], fs=2048)[1][0]) ** 2
    assert gain > 0.9
    event_of(series, minimum_frequency=20, maximum_frequency=800)
    assert any("seems to be filtered" in line for line in messages)


def spoilt(start, seconds, value):
    series = noise()
    first = round((TRIGGER + start - series.t0.value) * 2048)
    series.value[first : first + max(round(seconds * 2048), 1)] = value
    return series


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: spoilt(-1, 0, np.nan), r"gap \(NaN or zeros\) at GPS time 1186999999\.40"),
        (lambda: spoilt(-0.1, 0.2, np.inf), "has a gap"),
        (lambda: spoilt(1, 3, 0.0), r"gap \(NaN or zeros\) at GPS time 1187000001\.40"),
        (lambda: noise(before=10, after=6), "16 s of unbroken strain .* too little to estimate"),
        (lambda: noise(after=2), "holds GPS times 1186999970 to 1187000002"),
        (lambda: noise() * 1e21, "is no strain"),
        (lambda: simulate(names=["L1"])[0]["L1"], "holds L1:SIMULATED, but was given for H1"),
        (lambda: np.zeros(100), "must be a file or a gwpy TimeSeries"),
    ],
)
def test_unusable_strain_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        event_of(make())


def test_a_gap_matters_only_inside_the_segment():
    event = event_of(spoilt(-15, 0.5, np.nan))
    (ifo,) = event.detectors(event.analysis(None, Settings(duration=16, maximum_frequency=800)))
    assert np.isfinite(ifo.frequency_domain_strain).all()
    with pytest.raises(ValueError, match=r"has a gap .* Use --duration 16"):
        event.detectors(event.analysis(None, Settings(duration=32, maximum_frequency=800)))


def test_a_time_prior_that_misses_the_trigger_is_refused():
    prior = f"{__file__.rpartition('/')[0]}/quick.prior"
    with pytest.raises(ValueError, match=r"geocent_time runs from 1126259642\.40 to"):
        event_of(noise(), asd_files=CURVE).analysis(prior, Settings())


def write_envelope(path, **options):
    frequencies = np.geomspace(25, 700, 30)
    row = [1.1, 0.02, 1.05, -0.01, 1.15, 0.05]
    np.savetxt(path, [[frequency, *row] for frequency in frequencies], **options)
    return path


@pytest.mark.parametrize("correction, amplitude", [({}, 1 / 1.1), ({"H1": "template"}, 1.1)])
def test_an_envelope_sets_the_band_and_the_splines(correction, amplitude, tmp_path):
    files = {"H1": write_envelope(tmp_path / "envelope.txt")}
    event = event_of(noise(), calibration_files=files, calibration_corrections=correction)
    band = {"minimum_frequency": 25, "maximum_frequency": 700}
    assert [event.lowest.frequency, event.highest.frequency] == pytest.approx([25, 700])
    likelihood = event.likelihood(event.analysis(None, Settings(**band)))
    means = {k: v.rescale(0.5) for k, v in likelihood.priors.items() if k.startswith("recalib")}
    model = likelihood.interferometers[0].calibration_model
    factor = model.get_calibration_factor(np.array([100.0]), prefix="recalib_H1_", **means)
    assert len(means) == 30 and abs(factor) == pytest.approx(amplitude)
    with pytest.raises(ValueError, match="covers only 25 to 700 Hz"):
        event_of(noise(), calibration_files=files, minimum_frequency=20)


def test_an_envelope_from_a_spreadsheet_reads_like_a_clean_one(tmp_path):
    clean = write_envelope(tmp_path / "clean.txt", header="frequency amplitude phase ...")
    saved = write_envelope(tmp_path / "saved.csv", delimiter=";", newline="\r\n")
    saved.write_text("Envelope;H1\n" + saved.read_text().replace(".", ","), encoding="utf-16")
    assert np.array_equal(read_envelope(saved), read_envelope(clean))
    np.savetxt(saved, np.ones((9, 2)))
    with pytest.raises(ValueError, match="line 1: there are 2 columns"):
        read_envelope(saved)


def test_real_noise_is_estimated_close_to_the_published_curve():
    folder = data_folder()
    strain = {"L1": folder / "strain/L-L1_LOSC_4_V2-1126259446-32.hdf5"}
    curve = Event(EventSettings(trigger_time=1126259462.4, strain=strain)).curves["L1"]
    published = read_curve(folder / "psd/GW150914_L1_ASD.txt", is_amplitude=True)
    frequencies = np.arange(20, 800, 0.25)
    weights = [frequencies ** (-7 / 3) / np.interp(frequencies, *one) for one in (curve, published)]
    assert np.sqrt(weights[0].sum() / weights[1].sum()) == pytest.approx(1, abs=0.07)


@pytest.fixture
def stand_in(tmp_path):
    """A local server with the replies of GWOSC's API, version 2, as gwosc reads them."""
    series = simulate(before=40, after=24, rate=1024)[0]
    files = [write_as_gwosc(one, tmp_path) for one in series.values()]
    files += [write_as_gwosc(one[24 * 1024 : 56 * 1024], tmp_path) for one in series.values()]
    asked = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            address = urllib.parse.urlsplit(self.path)
            query = dict(urllib.parse.parse_qsl(address.query))
            if address.path == "/api/v2/event-versions/GW170817_000000":
                reply = {"gps": TRIGGER, "run": "O2", "detectors": ["G1", "H1", "L1"]}
            elif address.path == "/api/v2/event-versions/GW170817_000000/strain-files":
                results = [
                    {
                        "detector": query["detector"],
                        "gps_start": int(path.stem.split("-")[2]),
                        "duration": int(path.stem.split("-")[3]),
                        "file_format": "HDF",
                        "download_url": f"{url}/{path.name}",
                    }
                    for path in reversed(files)
                    if query["detector"] in path.name
                ]
                reply = {"next": None, "num_pages": 1, "results": results}
            else:
                return super().do_GET()
            self.send_response(200)
            self.end_headers()
            return self.wfile.write(json.dumps(reply).encode())

    server = http.server.HTTPServer(("127.0.0.1", 0), lambda *a: Handler(*a, directory=tmp_path))
    url = f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    with set_temp_cache(tmp_path):
        yield url, series, asked
    server.shutdown()
    server.server_close()


def test_an_event_is_fetched_by_its_name(stand_in):
    url, series, asked = stand_in
    wanted = EventSettings(event="GW170817_000000", gwosc_url=url)
    event, expected = Event(wanted), Event(EventSettings(trigger_time=TRIGGER, strain=series))
    assert event.trigger == TRIGGER and list(event.strains) == ["H1", "L1"]
    for name, strain in event.strains.items():
        assert np.array_equal(strain.values, expected.strains[name].values)
    Event(wanted)
    assert sum(path.endswith(".hdf5") for path in asked) == 2  # the longer files, once each
    with pytest.raises(ValueError, match="knows no event GW000000"):
        Event(EventSettings(event="GW000000", gwosc_url=url))
    with pytest.raises(ValueError, match=r"has no strain of V1 .* It lists G1, H1, L1"):
        Event(EventSettings(event="GW170817_000000", gwosc_url=url, detectors=["V1"]))
    with pytest.raises(ValueError, match="is no event's name"):
        Event(EventSettings(event="data/H1.hdf5", gwosc_url=url))
