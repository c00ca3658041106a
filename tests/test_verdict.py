"""What a result says about itself."""

import errno
import logging

import click
import numpy as np
import pytest
import scipy.ndimage
from astropy.io import fits
from astropy.table import Table
from lsst.daf.butler import Butler

from benchmarks.quality import resized_psfs
from benchmarks.real_data import tan_header, write_list
from lsst.imagemm import InputError, restore
from lsst.imagemm.cli.main import cli
from lsst.imagemm.inputs import gzip_tiles

from .helpers import gaussian_stamp, imagemm, moffat, needs_images, run_task


def test_a_sound_run_warns_of_nothing(data, survey_repo, caplog):
    assert restore(*data).verdict.trusted
    with run_task(survey_repo) as get:
        assert get("imagemm_metadata")["imagemm"]["trusted"] and get("deepCoadd_latent").metadata["IMM_OK"]
    # These two warn of the process, by what earlier tests have done in it.
    records = [record for record in caplog.records if record.module not in ("code_cache", "runtime")]
    assert not [r for r in records if r.levelno >= logging.WARNING and "imagemm" in r.name]


def wrong_psfs(data):
    return restore(data.images, data.variances, resized_psfs(data.psfs, np.full(6, 1.7)), data.good)


def smoothed(data):
    images = scipy.ndimage.gaussian_filter(np.where(data.good, data.images, 0), (0, 1.5, 1.5))
    # Any other loss measures the noise for itself.
    return restore(images, 25 * data.variances, data.psfs, loss="l2")


def striped(data):
    for frame in range(6):
        data.images[frame, 10 * frame + 3] += 50
    return restore(*data)


def mostly_masked(data):
    data.good[2:] = False
    return restore(*data)


def undersampled(data):
    psfs = [gaussian_stamp(0.6)] * 3
    return restore(np.random.default_rng(1).normal(size=(3, 40, 40)), 1.0, psfs)


def one_bad_frame(data):
    images = np.concatenate([data.images, data.images + np.float32(0.01)])
    images[0] += np.random.default_rng(1).normal(0, 2 * np.sqrt(data.variances[0]))
    return restore(images, *(np.concatenate([part, part]) for part in data[1:]), loss="l2")


def mostly_empty(data):
    data.good[:, :, 28:] = False
    return restore(*data)


def clipped_stamps(data):
    middle = data.psfs.shape[-1] // 2
    stamps = data.psfs[:, middle - 4 : middle + 5, middle - 4 : middle + 5]
    return restore(data.images, data.variances, stamps, data.good)


def two_skies(data):
    images = [data.images[0], np.rot90(data.images[1], 2)]
    return restore(images, 0.2, data.psfs[:2], [data.good[0], np.rot90(data.good[1], 2)])


@pytest.mark.parametrize(
    ("run", "warning"),
    [
        (wrong_psfs, "The model does not fit"),
        (smoothed, "variances are too large"),
        (striped, "rejected as outliers"),
        (mostly_masked, "4 of 6 inputs were skipped. Mend the commonest cause: It has no usable pixels"),
        (lambda data: restore(*data, max_iter=1, tol=1e-9), "did not converge"),
        (undersampled, "3 of 3 frames are undersampled, with a FWHM down to 1.4"),
        (one_bad_frame, "does not fit 1 of 12 frames"),
        (mostly_empty, "of the result has no data"),
        (clipped_stamps, "frames are too small"),
        (two_skies, "WCS"),
    ],
)
def test_each_fault_is_named(data, run, warning, caplog):
    verdict = run(data).verdict
    assert not verdict.trusted and warning in str(verdict) and warning in caplog.text


def test_the_task_carries_its_verdict(survey_repo):
    with run_task(survey_repo, max_iter=1, tol=1e-9) as get:
        metadata, cards = get("imagemm_metadata")["imagemm"], get("deepCoadd_restored").metadata
    assert not metadata["trusted"] and "did not converge" in metadata["verdict"]
    assert not cards["IMM_OK"] and "did not converge" in cards["IMM_WRN1"]


@pytest.mark.parametrize("fault", ["unopenable", "device"])
def test_an_io_error_fails_the_quantum_and_a_retry_succeeds(survey_dir, tmp_path, monkeypatch, fault):
    imagemm("ingest", tmp_path, *survey_dir.glob("visit-i-000[13]-*"), "--grid", survey_dir / "truth.fits")
    stored = max(tmp_path.glob("imagemm/inputs/calexp/**/*.fits"), key=lambda path: path.stat().st_size)

    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    if fault == "unopenable":
        stored.rename(tmp_path / "away")
        stored.mkdir()
    else:
        monkeypatch.setattr(gzip_tiles, "reader", lambda path: fail)
    with pytest.raises(Exception, match="failed") as raised, run_task(tmp_path):
        pass
    assert "Reading visit" in str(raised.value.__cause__)
    with Butler.from_config(tmp_path) as butler:
        assert not butler.query_datasets("deepCoadd_latent", "*", find_first=False, explain=False)
    monkeypatch.undo()
    if fault == "unopenable":
        stored.rmdir()
        (tmp_path / "away").rename(stored)
    with run_task(tmp_path) as get:
        assert len(set(get("deepCoadd_latent_visits")["visit"][get("deepCoadd_latent_visits")["used"]])) == 2


@needs_images
def test_exported_files_describe_themselves(tmp_path, capsys):
    rng, rows = np.random.default_rng(1), []
    for day, name in enumerate(("été.fits", "b.fits", "c.fits", "d.fits"), 1):
        header = fits.Header({**tan_header(48), "EXPTIME": 30.0, "DATE-OBS": f"2024-03-0{day}T00:00:00"})
        image = 1e4 * moffat((48, 48), 20, 25, 4) + rng.normal(0, 1, (48, 48))
        image[40:, 40:] = np.nan
        fits.writeto(tmp_path / name, image, header if day < 3 else None)
        rows.append({"image": name, "band": "r"})
    imagemm("run", write_list(tmp_path / "list.csv", rows), "-o", tmp_path, "--cores", 1, "--reject", 6)
    said = capsys.readouterr().out
    assert "2 of 4 inputs were skipped" in said and "no celestial WCS" in said
    assert "the target itself" in said.splitlines()[-1]
    with fits.open(tmp_path / "restored_r.fits") as hdus:
        header, inputs, settings = hdus[0].header, Table.read(hdus["INPUTS"]), dict(hdus["SETTINGS"].data)
        no_data = (hdus["MASK"].data >> hdus["MASK"].header["MP_NO_DATA"] & 1).astype(bool)
        np.testing.assert_array_equal(no_data, np.isinf(hdus["VARIANCE"].data))
        assert no_data.sum() >= 64 and hdus["VARIANCE"].header["BUNIT"] == "count2"
    assert (header["BUNIT"], header["TEXPTIME"], header["NCOMBINE"], header["IMM_OK"]) == (
        "count",
        60,
        2,
        False,
    )
    assert (header["DATE-BEG"], header["DATE-END"]) == ("2024-03-01T00:00:37.000", "2024-03-02T00:01:07.000")
    assert inputs["name"][0].endswith(r"\xe9t\xe9.fits") and list(inputs["used"]) == [
        True,
        True,
        False,
        False,
    ]
    assert settings["reject"] == "6.0"
    assert Table.read(tmp_path / "points_r.fits")["flux"].unit == "count"


def test_a_mistyped_field_is_refused_before_any_work(tmp_path):
    (tmp_path / "list.csv").write_text("not even a list")
    with pytest.raises(InputError, match=r"no field 'tilesize'\. Did you mean tile_size"):
        imagemm("run", tmp_path / "list.csv", "-o", tmp_path / "out", "-c", "tilesize=3")
    assert not (tmp_path / "out").exists()


def test_help_explains_every_flag():
    options = [p for command in cli.commands.values() for p in command.params if isinstance(p, click.Option)]
    assert len(options) > 40 and all(option.help for option in options)
