"""Strong-motion formats, on small files in their layouts."""

import gzip
import io
from datetime import UTC, datetime

import numpy as np
import obspy
import pytest
from one_storey import TIMES, VALUES, all_files, assert_channel, read, refusal, table
from readers.test_packed import zipped

from polyrate.readers.discovery.survey import survey

START = datetime(2024, 3, 25, 10, 0, 4, 500000, UTC).timestamp()
LARGE = VALUES * 20  # wide enough to touch in print


def printed(values, form, across=8):
    cells = [format(value, form) for value in values]
    return "".join("".join(cells[n : n + across]) + "\n" for n in range(0, len(cells), across))


def csmip(channel="Chan  3:  Tran", start="Start time:  3/25/24, 10:00: 4.5 UTC", values=LARGE):
    text = "Corrected accelerogram   00001   Chan  3:  Tran  from\nUncorrected Accelerogram Data\n"
    text += f"00001-A   {start}\n{channel}   Location: Pier\n{printed([-999] * 20, '5d', 16)}"
    for times, (what, unit) in enumerate(
        [("accel", "cm/sec2"), ("veloc", "cm/sec"), ("displ", "cm")]
    ):
        text += f"  {len(values)} points of {what} data equally spaced at  .010 sec, in {unit}. "
        text += f"(8f10.6)\n{printed(values / 2**times, '10.6f')}"
    return text + "/&  ----------  End of data for channel  3  ----------\n"


def old_csmip():
    text = csmip("Chan  1: 360 deg  (Sta Chn:  3)", "Trigger time: 03/25/24, 03:00:04.5 PDT")
    text = text.replace(", in ", ".  (units: ").replace(". (8f10.6)", ")")
    return text.replace("sec2", "sec/sec").upper().replace("\n", "\r\n") + "\x1a" * 9


def volume_1():
    return (
        "Uncorrected Accelerogram Data\n00001-A   Start time:  3/25/24, 10:00:04.5 UTC\n"
        "Chan  3:  Tran\n  8 Accelerogram points at 100 pts/sec in units of g.  Format: (8f9.6)\n"
        f"{printed(VALUES, '9.6f')}/&\n"
    )


SPECTRA = "Response and Fourier amplitude spectra for\n" + csmip()[:200]


def cosmos(volume=2, unit=4, step_ms=10.0):
    integers, reals = np.full(101, -999), np.full(101, -999.0)
    integers[[1, 2, 3, 40, 42, 43, 44, 45]] = volume, 1, unit, 2024, 3, 25, 10, 0
    reals[[22, 30, 34, 42, 62]] = 0.5, 4.5, 0.005, 2.5, step_ms
    return (
        "Corrected acceleration    (Format v01.20 with 13 text lines)\n"
        + "\n" * 7
        + "Sta Chan  3: 360 deg (Rcrdr Chan  1) Location: Pier\n"
        + "\n" * 4
        + " 100 Integer-header values follow on  10 lines, Format= (10I8)\n"
        + printed(integers[1:], "8d", 10)
        + " 100 Real-header values follow on  17 lines, Format= (6F13.6)\n"
        + printed(reals[1:], "13.6f", 6)
        + '  1 Comment line(s) follow, each starting with a "|":\n| 9 pts, Format=(1F9.1)\n'
        + f"   8 acceleration pts, approx  0 secs, units=any({unit:02d}),Format=(5F9.5)\n"
        + printed(LARGE, "9.5f", 5)
        + "End-of-data for Chan  3 acceleration\n"
    )


def smc(rate=100.0):
    integers, reals = np.full(48, -32768), np.full(50, 1.7e38)
    integers[[1, 2, 3, 4, 5, 6, 15, 16]], reals[1] = (2024, 85, 10, 0, 4, 500, 1, 8), rate
    header = printed(integers, "10d") + printed(reals, "15.7E", 5)
    return "2 CORRECTED ACCELEROGRAM\n" + "*\n" * 10 + header + "|\n" + printed(LARGE, "10.3E")


def esm(kind="ACCELERATION", unit="cm/s^2"):
    return (
        "EVENT_NAME: X\nNETWORK: XX\nSTATION_CODE: AAA\nLOCATION: \n"
        "DATE_TIME_FIRST_SAMPLE_YYYYMMDD_HHMMSS: 20240325_100004.500\nSAMPLING_INTERVAL_S: 0.010\n"
        f"NDATA: 8\nSTREAM: HNE\nUNITS: {unit}\nDATA_TYPE: {kind}\nUSER5: \n"
        + printed(LARGE, "f", 1)
    )


def knet(duration=0):
    date = "2024/03/25 19:00:19"
    return (
        f"Origin Time       {date}\nLat.   41.0\nLong.   142.5\nDepth. (km)   30\nMag.   6.2\n"
        "Station Code   ABC001\nStation Lat.   41.5\nStation Long.   140.9\nStation Height(m) 39\n"
        f"Record Time   {date}\nSampling Freq(Hz) 100Hz\nDuration Time(s)  {duration}\nDir.   E-W\n"
        f"Scale Factor   2000(gal)/8000\nMax. Acc. (gal)   70\nLast Correction   {date}\nMemo.\n"
        + printed(LARGE * 4, "9.0f")
    )


COUNTS = (VALUES * 8).astype(np.int32)


def trace(data=COUNTS, after=0.0, **stats):
    header = {"station": "AAA", "channel": "HNE", "sampling_rate": 100} | stats
    return obspy.Trace(data, {"starttime": obspy.UTCDateTime(START + after), **header})


def written(*traces, format="MSEED"):
    obspy.Stream(traces).write(content := io.BytesIO(), format)
    return content.getvalue()


TEXTS = {
    "ch3": [csmip(), old_csmip(), cosmos()],
    "acceleration": [smc()],
    "HNE": [esm()],
    "EW": [knet()],
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("column", "text"), [(c, t) for c, texts in TEXTS.items() for t in texts], ids=range(6)
)
def test_known_by_content_with_unit_rate_and_start(tmp_path, column, text, encoding):
    found = read(tmp_path, {"a.17": text.encode(encoding)}, acc=f'column = "{column}"')
    (tmp_path / "a.17").rename(tmp_path / "a.txt")
    for record in (found, read(tmp_path, acc='file = "a.txt"')):
        assert_channel(record.channels["acc"], values=LARGE / 100)
        assert record.start == START - (0.5 if column == "EW" else 0)
        assert record.warnings == []


def test_channels_in_one_file_keep_their_own_starts_and_lengths(tmp_path):
    later = csmip("Chan  7: Up", "Start time:  3/25/24, 10:00:04.52 UTC", LARGE[:5])
    moving = 'type = "velocity", column = "ch7_velocity"'
    channels = read(tmp_path, {"a.v2": csmip() + later}, ch3="", ch7="", v=moving).channels
    assert_channel(channels["ch3"], values=LARGE / 100)
    assert_channel(channels["ch7"], TIMES[2:7], LARGE[:5] / 100)
    assert_channel(channels["v"], TIMES[2:7], LARGE[:5] / 200)
    assert "Choose from: ch3, ch7" in refusal(tmp_path, roof='file = "a.v2"')


@pytest.mark.parametrize("keys", ["", 'file = "x.zip"', 'file = "CHAN*"'])
def test_volume_2_is_taken_from_among_the_volumes(tmp_path, keys):
    members = {"CHAN3.V1": volume_1(), "CHAN3.V2": csmip(), "CHAN3.V3": SPECTRA}
    record = read(tmp_path, {"x.zip": zipped(members)}, ch3=keys)
    assert_channel(record.channels["ch3"], values=LARGE / 100)
    (listed,) = survey(tmp_path / "x.zip").channels
    assert (listed.column, listed.file, listed.place) == ("ch3", "CHAN3.V2", "Tran, Pier")


def test_volume_1_alone_is_read_with_a_warning(tmp_path):
    record = read(tmp_path, {"a.raw": volume_1()}, ch3="")
    assert_channel(record.channels["ch3"], values=VALUES * 9.80665)
    assert "CSMIP volume 1" in record.warnings[0]


def test_a_start_in_utc_lines_up_with_a_logger_in_local_time(tmp_path):
    logger = table(row="2024-03-25 19:00:04.5{};{}", header="time;acc", times=range(8))
    files, zone = {"a.v2": csmip(), "b.csv": logger}, all_files('timezone = "Asia/Tokyo"')
    record = read(tmp_path, files, zone, ch3="", acc="")
    assert_channel(record.channels["ch3"], values=LARGE / 100)
    assert_channel(record.channels["acc"])


@pytest.mark.parametrize("keys", ["", ', unit = "cm/s^2"', ", scale = 0.01"])
def test_esm_is_still_one_column_with_a_rate(tmp_path, keys):
    record = read(tmp_path, {"a.ASC": esm()}, all_files("rate = 100"), acc=f"column = 1{keys}")
    assert_channel(record.channels["acc"], values=LARGE / 100)


def test_esm_quantities_are_told_apart(tmp_path):
    files = {"a.ASC": esm(), "v.ASC": esm("VELOCITY", "cm/s"), "s.ASC": esm("RESPONSE SPECTRUM")}
    channels = read(tmp_path, files, HNE="", HNE_velocity='type = "velocity"').channels
    assert [channel.source[0] for channel in channels.values()] == ["a", "v"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (csmip().replace("  8 points", "  9 points"), "line 8: 9 values should begin here"),
        (csmip().replace("-25.000000", "*" * 10), "line 8: '10.000000**********"),
        (SPECTRA, "spectra (CSMIP volume 3)"),
        (volume_1()[:90] + "\nChan 3:\nUnits of uncor accel are sec and g/10", "in pairs"),
        (cosmos(volume=0, unit=50), "2e-07 g a count"),
        (cosmos(step_ms=1000), "do not last 0 s"),
        (smc(rate=1.7e38), "in pairs"),
        (esm()[:-11], "NDATA: 8, but there are 7"),
        (knet(duration=60), "duration of 60 s"),
    ],
    ids=range(9),
)
def test_refusals(tmp_path, text, words):
    assert words in refusal(tmp_path, {"a.dat": text}, acc='file = "a.dat"')


@pytest.mark.parametrize("name", ["XX.AAA..HNE.D.2024.085", "[a]", "a.mseed.gz"])
def test_miniseed_counts_need_a_scale(tmp_path, name):
    content = written(trace(), trace(-COUNTS[:4], 0.02, channel="HNZ", sampling_rate=50))
    files = {name: gzip.compress(content) if name.endswith("gz") else content}
    assert "HNE.scale" in refusal(tmp_path, files, HNE="")
    record = read(tmp_path, HNE="scale = 0.125", z='column = "AAA..HNZ", scale = 0.125')
    assert_channel(record.channels["HNE"])
    assert_channel(record.channels["z"], [0.02, 0.04, 0.06, 0.08], -VALUES[:4])
    assert record.start == START


@pytest.mark.parametrize(
    ("after", "times", "values", "words"),
    [
        (1.0, np.r_[TIMES, TIMES + 1], np.r_[VALUES, VALUES], "92 samples are missing"),
        (1.003, np.r_[TIMES, TIMES + 1], np.r_[VALUES, VALUES], "moved by up to 0.003 s"),
        (0.06, np.r_[TIMES[:6], TIMES[2:] + 0.06], np.r_[VALUES[:6], VALUES[2:]], "differ in 2"),
    ],
)
def test_miniseed_segments(tmp_path, after, times, values, words):
    record = read(tmp_path, {"a": written(trace(after=after), trace())}, HNE="scale = 0.125")
    assert_channel(record.channels["HNE"], times, values)
    assert words in "".join(record.warnings)


def test_a_rate_that_changes_is_the_users_choice(tmp_path):
    files = {"a.mseed": written(trace(), trace(after=1, sampling_rate=50))}
    assert "'100 Hz/HNE' or '50 Hz/HNE'" in refusal(tmp_path, files, HNE="scale = 1")


def test_a_cut_miniseed_file_says_so(tmp_path):
    files = {"a.mseed": written(trace(), trace(after=1))[:-3000]}
    record = read(tmp_path, files, HNE="scale = 0.125")
    assert_channel(record.channels["HNE"])
    assert "a.mseed" in record.warnings[0]


@pytest.mark.parametrize("format", ["SAC", "SACXY"])
def test_sac_is_in_nanometres_at_its_exact_rate(tmp_path, format):
    data = np.r_[VALUES, VALUES[:2]]
    content = written(trace(data * 1e6, sampling_rate=128, sac={"idep": 8}), format=format)
    record = read(tmp_path, {"a.1": content}, acc='file = "a.1"')
    assert_channel(record.channels["acc"], np.arange(10) / 128, data / 1000)
    assert (record.start, record.warnings) == (START, [])


def test_sac_whose_unit_is_in_doubt(tmp_path):
    files = {"a.sac": written(trace(VALUES, sac={"idep": 8}), format="SAC")}
    assert "`idep` means nm/s^2" in read(tmp_path, files, HNE="").warnings[0]
    assert_channel(read(tmp_path, HNE='unit = "m/s^2", scale = 1').channels["HNE"])
    assert "counts" in refusal(tmp_path, {"a.sac": written(trace(), format="SAC")}, HNE="")
