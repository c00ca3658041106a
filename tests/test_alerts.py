"""Rubin's alerts: real stamps, in packets with the fields of Rubin's schema."""

import io

import fastavro
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from astropy.io import fits
from astropy.table import Table

from lsst.imagemm import InputError
from lsst.imagemm.cli.sources import find_sources

from .helpers import imagemm

SOURCE = {"diaSourceId": "long", "visit": "long", "detector": "int", "band": ["null", "string"]}
SOURCE |= dict.fromkeys(("midpointMjdTai", "ra", "dec"), "double")


def record(name, fields):
    return {"type": "record", "name": name, "fields": [{"name": k, "type": v} for k, v in fields.items()]}


SCHEMA = record(
    "alert",
    {"diaSource": record("diaSource", SOURCE)}
    | {f"cutout{name}": ["null", "bytes"] for name in ("Difference", "Science", "Template")},
)


def as_delivered(path, scale=1.0, variance=1.0):
    with fits.open(path) as hdus:
        for key in ("CTYPE1", "CTYPE2", "MJD-OBS"):
            hdus[0].header.remove(key, ignore_missing=True)
        hdus[0].data, hdus[1].data = scale * hdus[0].data, variance * hdus[1].data
        hdus.writeto(stamp := io.BytesIO())
    return stamp.getvalue()


@pytest.fixture
def truth(data_dir):
    table = Table.read(data_dir / "rubin_alerts/truth.csv")
    return table[np.isin(table["case"], ["point_477066", "point_100295"])]


@pytest.fixture
def packets(data_dir, truth):
    return [
        {
            "diaSource": {"diaSourceId": int(row["file"][:18]), "detector": 7}
            | {name: row[name].item() for name in ("visit", "band", "midpointMjdTai", "ra", "dec")},
            "cutoutScience": as_delivered(data_dir / "rubin_alerts" / row["file"]),
            "cutoutDifference": as_delivered(data_dir / "rubin_alerts" / row["file"], 0.1, 1.02),
            "cutoutTemplate": None,
        }
        for row in truth
    ]


def write(path, packets):
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(packets), path)
        return path
    with path.open("wb") as file:
        fastavro.writer(file, SCHEMA, packets, codec="snappy")
    return path


def test_packets_give_their_own_times_bands_and_fluxes(tmp_path, packets, truth):
    files = write(tmp_path / "a.avro", packets[:1]), write(tmp_path / "all.parquet", packets)
    with pytest.raises(InputError, match=r"several places.*--center 149\.20786 3\.23064"):
        imagemm("run", *files, "-o", tmp_path)
    imagemm("run", *files, "-o", tmp_path, "--center", truth["ra"][0], truth["dec"][0])
    curve = Table.read(tmp_path / "light_curves_g.fits")
    assert list(curve["visit"]) == list(truth["visit"][:2])
    np.testing.assert_allclose(curve["mjd"], truth["midpointMjdTai"][:2], atol=1e-8, rtol=0)
    np.testing.assert_allclose(curve["flux"], truth["fit_science"][:2], rtol=0.02)


@pytest.mark.parametrize("name", ["a.avro", "a.parquet"])
def test_a_packet_that_cannot_be_used_says_why(tmp_path, packets, name):
    path = write(tmp_path / name, packets)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="may be truncated"):
        find_sources([path], False)
    with pytest.raises(InputError, match="no alert with a cutoutScience"):
        find_sources([write(path, [packets[0] | {"cutoutScience": None}])], False)
    packets[0]["diaSource"]["band"] = None
    with pytest.raises(InputError, match="it has no band"):
        find_sources([write(path, packets)], False)


def test_a_glob_of_stamps_leaves_the_differences_out(tmp_path, packets):
    stamps = {"0": packets[0]["cutoutDifference"], "1": packets[0]["cutoutScience"]}
    stamps |= {"2": packets[1]["cutoutScience"], "3_diff": packets[2]["cutoutDifference"]}
    for name, stamp in stamps.items():
        (tmp_path / f"{name}.fits").write_bytes(stamp)
    paths = sorted(tmp_path.glob("*.fits"))
    assert [source.name for source in find_sources(paths, False)] == [*map(str, paths[1:3])]
    with pytest.raises(InputError, match="are difference images"):
        find_sources(paths[3:], False)
