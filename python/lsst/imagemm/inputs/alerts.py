"""Rubin's alerts, as brokers deliver them: packets in Avro or Parquet, and single stamps."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, is_io_failure
from ..geometry import unit_vectors
from .fits import FitsName
from .plain.cards import is_rubin_alert

_LOG = logging.getLogger(__name__)

AVRO, PARQUET = b"Obj\x01", b"PAR1"
"""How such files begin."""

_STAMP = "cutoutScience"
_FIELDS = "diaSourceId", "visit", "detector", "band", "midpointMjdTai", "ra", "dec"
_ONE_PLACE = 30.0
"""In arcseconds. A stamp is 6 to about 20 wide."""

_STAMP_CARDS = "NAXIS1", "NAXIS2", "CUTMINX", "CUTMINY", "CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"


class Alert(NamedTuple):
    """The visit's own stamp, as the bytes of a FITS file, and what its packet says of it."""

    stamp: bytes
    id: int
    visit: int
    detector: int
    band: str
    mjd: float
    """The exposure's middle, in TAI."""

    ra: float
    dec: float


def read_alerts(path: Path) -> list[Alert]:
    """Read the packets of an Avro or a Parquet file."""
    try:
        packets = [*_packets(path)]
        alerts = [_alert(path, packet) for packet in packets if packet.get(_STAMP) is not None]
    except InputError:
        raise
    except Exception as error:  # Each format's reader fails in its own way.
        if is_io_failure(error):
            raise
        raise InputError(f"{path} cannot be read as Rubin's alerts, and may be truncated: {error}") from error
    if not alerts:
        raise InputError(f"{path} holds no alert with a {_STAMP}. Ask the broker for packets with stamps.")
    if len(alerts) < len(packets):
        _LOG.warning("%s: %d alerts have no stamp, and are skipped.", path.name, len(packets) - len(alerts))
    return alerts


def _packets(path: Path) -> Iterator[Mapping[str, Any]]:
    with path.open("rb") as file:
        is_avro = file.read(len(AVRO)) == AVRO
        file.seek(0)
        if is_avro:
            import fastavro

            # A packet's history is far larger than what is needed of it.
            packets: Any = fastavro.reader(file)
            yield from ({key: each.get(key) for key in (_STAMP, "diaSource", *_FIELDS)} for each in packets)
            return
        import pyarrow.parquet

        table = pyarrow.parquet.ParquetFile(file)
        columns = [name for name in table.schema_arrow.names if name in (_STAMP, "diaSource", *_FIELDS)]
        yield from table.read(columns).to_pylist()


def _alert(path: Path, packet: Mapping[str, Any]) -> Alert:
    source = {**packet, **(packet.get("diaSource") or {})}
    if missing := [name for name in _FIELDS if source.get(name) is None]:
        raise InputError(
            f"{path} holds an alert that is not Rubin's, or is cut down: it has no {missing[0]}."
        )
    return Alert(bytes(packet[_STAMP]), *(source[name] for name in _FIELDS))


def _arcseconds(alerts: Sequence[Alert], ra: float, dec: float) -> np.ndarray:
    places = unit_vectors(*np.radians([(alert.ra, alert.dec) for alert in alerts]).T)
    return 3600 * np.degrees(np.linalg.norm(places - unit_vectors(*np.radians([ra, dec])), axis=1))


def at_one_place(alerts: Sequence[Alert], center: tuple[float, float] | None) -> list[Alert]:
    """Return one alert for each visit, near a centre. Without one, all must be of one place."""
    first = alerts[0]
    distances = _arcseconds(alerts, *(center or (first.ra, first.dec)))
    if center is None and distances.max() > _ONE_PLACE:
        raise InputError(
            f"The {len(alerts)} alerts are of several places on the sky. Choose one with --center, as in "
            f"--center {first.ra:.5f} {first.dec:.5f}."
        )
    if distances.min() > _ONE_PLACE:
        raise InputError(
            f"None of the {len(alerts)} alerts is within {_ONE_PLACE:g} arcseconds of the centre."
        )
    nearest: dict[int, Alert] = {}
    for index in np.argsort(distances, kind="stable")[: np.count_nonzero(distances <= _ONE_PLACE)]:
        nearest.setdefault(alerts[index].visit, alerts[index])
    _LOG.info("Took %d visits from %d alerts.", len(nearest), len(alerts))
    return sorted(nearest.values(), key=lambda alert: alert.mjd)


def difference_stamps(paths: Sequence[Path]) -> set[Path]:
    """Return the files that are an alert's difference image, by their names or by their visit's stamp.

    A difference has the same cards and the same PSF as its visit, but more variance and less light.
    """
    found = set()
    alike: dict[Any, list[tuple[float, float, Path]]] = {}
    for path in paths:
        try:
            if not is_rubin_alert(cards := (file := FitsName(path)).cards()):
                continue
            planes = {role: own.read(role)[0] for role, own in (file.companions() | {"image": file}).items()}
        except InputError:
            # It is skipped when its turn comes.
            continue
        if re.search(r"(?i)diff(erence|im)?(?![a-z])", path.name):
            found.add(path)
        elif {"psf", "variance"} <= planes.keys():
            key = *map(cards.get, _STAMP_CARDS), planes["psf"].tobytes()
            rank = float(np.nanmedian(planes["variance"])), -float(np.nansum(planes["image"]))
            alike.setdefault(key, []).append((*rank, path))
    return found | {each[2] for group in alike.values() for each in group if each[:2] > min(group)[:2]}
