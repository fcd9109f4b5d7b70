"""Keele University's campus network and its telemetry: from a folder, or downloaded.

The data are those of Deakin, Vanin, Fan and Van Hertem, *Smart energy network digital twins:
Findings from a UK-based demonstrator project*, under CC BY 4.0. They are not bundled.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from dsse_lib.errors import InputError

__all__ = ["Site", "Unavailable", "download", "site_in"]

COMMIT = "4d9b6cd929d055c7545053bbfd5a0274148947c8"
URL = f"https://raw.githubusercontent.com/deakinmt/DSSE_SEND/{COMMIT}/twin_data/"
HASHES = Path(__file__).with_name("keele_hashes.txt")  # each file below URL, and its SHA-256
DAYS = ("2022_7_15", "2022_7_16")
MASTER = "master_dsse.dss"
_TIMEOUT_S = 30
_AT_400_V = [f"ss{k:02}" for k in (3, 4, 5, 11, 14, 15, 16, 18, 19, 21, 24, 25, 29)] + [
    "t01",
    "t02",
]


class Unavailable(InputError):
    """The files could not be downloaded."""


@dataclass(frozen=True)
class Site:
    """A network's model, and a folder for each day with a file for each meter.

    Attributes:
        name: "Keele" or "stand-in".
        master: The OpenDSS master file.
        days: The folders of the days.
        meters: A row for each file: the `element` whose power it reads (or ""), its `bus`, the
            nominal line-to-line `volts`, and the `kw_per_unit` of its powers.
        head: The meter at the head of the network.
        head_line: The line on which that meter's ammeters are.
        held: The meters whose voltages are not given to the estimators.
        examples: A meter with each kind of fault.
    """

    name: str
    master: Path
    days: tuple[Path, ...]
    meters: pd.DataFrame
    head: str
    head_line: str
    held: tuple[str, ...]
    examples: Mapping[str, str]


def meter_table(rows: list[tuple[str, str, str, float, float]]) -> pd.DataFrame:
    """Return `Site.meters` from rows that begin with the file's name."""
    columns = ["name", "element", "bus", "volts", "kw_per_unit"]
    return pd.DataFrame(rows, columns=columns).set_index("name")


_METERS = meter_table(
    [
        *((name, f"load.{name}", f"{name}_lv", 400, 1e-3) for name in _AT_400_V),
        *((name, f"load.{name}", name, 11000, 1e-3) for name in ("ss12", "ss17")),
        ("ss13_1", "source", "ss13_1", 11000, 1),
        ("ss13_2", "", "ss13_2", 11000, 1e-3),
        ("solar", "generator.solar", "rmu2", 11000, 1),
        ("wt", "generator.wt", "tx3", 11000, 1),
        ("storage", "generator.storage", "tx5", 11000, 1),
    ]
)
_HELD = ("ss04", "ss15", "ss18", "ss24", "ss29", "t02", "wt")
_EXAMPLES = {
    "labels": "ss14",
    "right labels": "ss03",
    "dead band": "ss25",
    "frozen": "ss17",
    "reversed": "t01",
    "exports": "ss19",
    "solar": "solar",
}


def site_in(folder: str | Path) -> Site:
    """Find Keele's files in a folder.

    Args:
        folder: A clone of the authors' repository, or its folder `twin_data`. The model's folder
            may also be called `model`.

    Returns:
        The site.
    """
    root = Path(folder).expanduser()
    root = root / "twin_data" if (root / "twin_data").is_dir() else root
    model = root / ("model" if (root / "model").is_dir() else "send_network_model")
    days = tuple(root / "telemetry" / day for day in DAYS)
    for file in (model / MASTER, *(day / f"{name}.csv" for day in days for name in _METERS.index)):
        if not file.is_file():
            raise InputError(
                f"There is no file {file}. Give the folder of the repository deakinmt/DSSE_SEND, "
                "or none to download the files."
            )
    return Site("Keele", model / MASTER, days, _METERS, "ss13_1", "line.wpd11kv", _HELD, _EXAMPLES)


def download(cache: str | Path | None = None, url: str = URL, hashes: Path = HASHES) -> Path:
    """Fetch the pinned files that are not yet in the cache, and check every hash.

    Args:
        cache: The folder to keep them in. By default one in the user's cache.
        url: The address below which the files are.
        hashes: A file with the name and the SHA-256 of each.

    Returns:
        The folder, for `site_in`.

    Raises:
        Unavailable: If a file cannot be downloaded, or has the wrong hash.
    """
    import pooch

    files = pooch.create(cache or pooch.os_cache("dsse-compendium") / "keele", url)
    files.load_registry(hashes)
    pooch.get_logger().setLevel("WARNING")
    for name in files.registry_files:
        try:
            files.fetch(name, downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_S))
        except OSError as error:  # which those of the network are too
            raise Unavailable(
                f"Keele's file {name} could not be downloaded ({type(error).__name__})."
            ) from None
        except ValueError:
            raise Unavailable(f"The download of Keele's file {name} has the wrong hash.") from None
    return Path(files.abspath)
