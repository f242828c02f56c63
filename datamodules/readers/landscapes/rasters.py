"""The files of rasters, read by GDAL: GeoTIFF, ASCII grids, netCDF and the like."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from nsplightning.datamodules.readers.formats.folders import plain_name
from nsplightning.datamodules.readers.landscapes.layers import Cells
from nsplightning.errors import InputError
from nsplightning.events.region import Floats

SUFFIXES = (
    *(".tif", ".tiff", ".asc", ".agr", ".nc", ".nc4", ".img", ".vrt", ".jp2", ".grd", ".bil", ".bsq", ".bip"),
    *(".flt", ".adf", ".sdat", ".rst", ".hgt", ".dem", ".grb", ".grib", ".grib2"),
)
MARKS = rb"(?i)II[*+]\x00|MM\x00[*+]|CDF[\x01\x02\x05]|\x89HDF|(?:\xef\xbb\xbf)?\s*ncols\s"
# WorldPop's densities are named as in gbr_pd_2020_1km.tif.
DENSITY_WORDS = r"(?i)dens|dichte|(?:^|_)pd_|(?:per|/)[ _]?(?:sq|square|km|ha|m2|m\^2)|km-2"


def raster_address(path: Path) -> str | None:
    """What GDAL opens, if the file is a raster, or is packed and holds one."""
    if path.suffix.lower() == ".zip":
        names = []
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not PurePath(name).name.startswith(".")]
        rasters = [name for name in names if name.lower().endswith(SUFFIXES)]
        if len(rasters) > 1:
            raise InputError(f"{path} holds {len(rasters)} rasters. Unpack it, and pass those that you need.")
        return f"/vsizip/{path.absolute()}/{rasters[0]}" if rasters else None
    if path.suffix.lower() == ".gz":
        return f"/vsigzip/{path.absolute()}" if plain_name(path).suffix.lower() in SUFFIXES else None
    with path.open("rb") as file:
        is_raster = re.match(MARKS, file.read(64)) or path.suffix.lower() in SUFFIXES
    return str(path.absolute()) if is_raster else None


def read_raster(name: str, address: str) -> Cells:
    """Its bands are named by their descriptions, or else by the file. One with a palette has categories."""
    stem = plain_name(PurePath(address).name).stem
    with _opened(name, address) as file:
        if not file.count:
            raise InputError(
                f"{name} holds several rasters, or none. Export each that you need as a GeoTIFF."
            )
        if file.transform.is_identity:
            raise InputError(
                f"{name} does not say where its cells lie. Export it with its coordinates, as a GeoTIFF."
            )
        bands = list(file.descriptions)
        if file.count == 1:
            bands = [stem]
        elif not all(bands) or len(set(bands)) < file.count:
            bands = [f"{stem} {number}" for number in file.indexes]
        has_palette = [meaning.name == "palette" for meaning in file.colorinterp]
        words = " ".join([stem, *filter(None, (*file.descriptions[:1], *file.units[:1]))])
        crs = file.crs.to_wkt() if file.crs else None
        transform, shape = np.reshape(file.transform[:6], (2, 3)), (file.width, file.height)

    def read(band: str, columns: slice, rows: slice) -> Floats:
        index = bands.index(band)
        with _opened(name, address) as file:
            window = ((rows.start, rows.stop), (columns.start, columns.stop))
            values = file.read(index + 1, window=window, masked=True).astype(np.float64).filled(np.nan)
            return values.T * file.scales[index] + file.offsets[index]

    classes = {band: dict[int, str]() for band, is_coded in zip(bands, has_palette, strict=True) if is_coded}
    return Cells(name, crs, transform, shape, bands, read, classes, bool(re.search(DENSITY_WORDS, words)))


@contextmanager
def _opened(name: str, address: str) -> Iterator[Any]:
    try:
        import rasterio
    except ImportError:
        raise InputError(
            f"{name} is a raster, which needs rasterio: pip install 'nsplightning[geo]'. Or export it as a "
            "CSV with a row for each cell."
        ) from None
    try:
        with warnings.catch_warnings(), rasterio.Env(AAIGRID_DATATYPE="Float64"):
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(address) as file:
                yield file
    except rasterio.errors.RasterioError as error:
        cause = str(error.__cause__ or error).replace(address, name).rstrip(".")
        raise InputError(
            f"{name} is not a readable raster ({cause}). Export it again, as a GeoTIFF."
        ) from None
