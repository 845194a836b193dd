"""Maps to and from the formats of GIS programs, through GDAL."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onboard.avframes import from_rgb
from onboard.errors import InputError
from onboard.maps.atlas import Map
from onboard.maps.edition import Edition
from onboard.maps.mosaic import lay_over
from onboard.maps.preview import rgba
from onboard.maps.raster import LEVEL
from onboard.maps.shots import MAX_RANGE_M, Progress
from onboard.maps.store import TILE, Manifest, Origin
from onboard.maps.worldfile import read_world_file
from onboard.pose import Position

_WGS84 = "EPSG:4326"
_DRIVERS = ("GTiff", "JPEG", "PNG", "JP2OpenJPEG", "WEBP")  # None of these can point at another file or at a server.
_MAX_PIXELS = 1 << 32
_RESOLUTIONS = (0.001, 100)
_SAMPLE_SIDE = 1024
_TAIL_PERCENT = 0.05


@contextlib.contextmanager
def _gdal(failure: str, remedy: str) -> Iterator[ModuleType]:
    try:
        import rasterio
        import rasterio.vrt
        import rasterio.warp
        from rasterio._err import CPLE_BaseError
    except ImportError as error:
        raise InputError("GeoTIFF and orthophotos need rasterio; run: pip install rasterio") from error
    with warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=256 << 20, GDAL_ERROR_ON_LIBJPEG_WARNING=True):
        warnings.simplefilter("ignore")
        try:
            yield rasterio
        except (rasterio.errors.RasterioError, rasterio.errors.CRSError, CPLE_BaseError) as error:
            raise InputError(f"{failure} ({error.__cause__ or error}); {remedy}") from error


def _to_degrees(gdal: ModuleType, manifest: Manifest, left: int, top: int) -> Any:
    """The geotransform of a picture whose first pixel is this one of the map. A map is linear in degrees."""
    corner, step = manifest.position(left - 0.5, top - 0.5), manifest.position(1, 1)
    return gdal.Affine((step.lon - manifest.lon) % 360, 0, corner.lon, 0, step.lat - manifest.lat, corner.lat)


def export_geotiff(atlas: Map, path: Path, progress: Progress = lambda *_: None) -> None:
    """RGBA, or for a map of 16-bit frames their counts, with 0 for unknown ground."""
    manifest, tone = atlas.manifest, atlas.manifest.tone
    left, top, right, bottom = manifest.bounds
    left, top, right, bottom = left // TILE, top // TILE, -(-right // TILE), -(-bottom // TILE)
    layout = {"count": 1, "dtype": "uint16", "nodata": 0} if tone else {"count": 4, "dtype": "uint8", "alpha": "yes"}
    options = {"tiled": True, "compress": "deflate", "predictor": 2, "sparse_ok": True, "bigtiff": "if_safer"}
    with _gdal("cannot write the GeoTIFF", "check the free space") as gdal:
        place = {"crs": _WGS84, "transform": _to_degrees(gdal, manifest, left * TILE, top * TILE)}
        with gdal.open(
            path, "w", "GTiff", (right - left) * TILE, (bottom - top) * TILE, **layout, **options, **place
        ) as out:
            for done, (column, row, tile) in enumerate(atlas.tiles(0)):
                progress("writing tiles", done + 1, None)
                bands = np.moveaxis(rgba(atlas, tile), -1, 0)
                if tone:
                    counts = tone[0] + tile.planes[0] * ((tone[1] - tone[0]) / (255 * LEVEL))
                    bands = (np.clip(np.rint(counts), 1, 65535) * (bands[3:] > 0)).astype(np.uint16)
                out.write(bands, window=gdal.windows.Window((column - left) * TILE, (row - top) * TILE, TILE, TILE))


class _Orthophoto:
    """An open picture, and how its samples become a map's."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.palette = None
        kinds = [kind.name for kind in source.colorinterp]
        if kinds[0] == "palette":
            self.palette = np.zeros((1 << 16, 3), np.uint8)
            for index, colour in source.colormap(1).items():
                self.palette[index] = colour[:3]
        named = [kinds.index(name) + 1 for name in ("red", "green", "blue") if name in kinds]
        self.bands = named if len(named) == 3 else [1, 2, 3] if source.count >= 3 else [1]
        self.has_alpha = "alpha" in kinds
        shrink = math.ceil(max(source.shape) / _SAMPLE_SIDE)
        shape = (len(self.bands), *(max(side // shrink, 1) for side in source.shape))
        sample = np.ma.masked_invalid(source.read(self.bands, out_shape=shape, masked=True).astype(np.float32))
        if not sample.count():
            raise InputError(f"{source.name} holds no data; export the orthophoto again")
        if self.palette is None and not np.ptp(sample.filled(0), axis=0).any():
            self.bands = self.bands[:1]
        self.colour = len(self.bands) == 3 or self.palette is not None
        low, high = np.percentile(sample.compressed(), (_TAIL_PERCENT, 100 - _TAIL_PERCENT)).tolist()
        self.span = (0.0, 255.0) if source.dtypes[0] == "uint8" else (low, max(high, low + 1e-6))
        counts = source.dtypes[0] == "uint16" and not self.colour
        self.tone = [round(low), max(round(high), round(low) + 255)] if counts else None

    def planes(self, bands: NDArray[Any]) -> list[NDArray[np.float32]]:
        if self.palette is not None:
            rgb = self.palette[bands[0]]
        else:
            low, high = self.tone or self.span
            levels = np.nan_to_num((bands.astype(np.float32) - low) * (255 / (high - low)))
            if self.tone:
                return [np.clip(levels[0] * LEVEL, -30_000, 30_000)]
            rgb = np.broadcast_to(np.moveaxis(np.clip(levels + 0.5, 0, 255).astype(np.uint8), 0, -1), (TILE, TILE, 3))
        return [plane * np.float32(LEVEL) for plane in from_rgb(rgb)[: 3 if self.colour else 1]]


def _georeference(
    gdal: ModuleType, source: Any, crs: str | None, at: Position | None, gsd: float | None
) -> tuple[Any, Any]:
    if at is not None and gsd is not None:
        around = Manifest(at.lat, at.lon, gsd, colour=False)
        return _WGS84, _to_degrees(gdal, around, -source.width // 2, -source.height // 2)
    transform = source.transform
    # GDAL passes over a world file that has a byte-order mark or a mistake in it.
    if transform.is_identity and (world := read_world_file(Path(source.name))) is not None:
        transform = gdal.Affine(*world.ravel()) * gdal.Affine.translation(-0.5, -0.5)
    if transform.is_identity:
        raise InputError(f"{source.name} does not say where it lies; give --at LAT,LON and --gsd METRES")
    if not (crs or source.crs):
        raise InputError(f"{source.name} does not name its coordinate system; give --crs, or --at and --gsd")
    if not (crs or source.crs.is_geographic or source.crs.is_projected):
        raise InputError(f"{source.name} is in local coordinates; give --at LAT,LON and --gsd METRES")
    return crs or source.crs, transform


def _extent(
    gdal: ModuleType, source: Any, crs: Any, transform: Any, resolution: float | None
) -> tuple[Manifest, list[int]]:
    """A manifest centred on the picture, and the tiles that it spans: left, top, right and bottom."""
    width, height = source.width, source.height
    pixels = [(width / 2, height / 2), (0, 0), (width, 0), (width, height), (0, height)]
    lons, lats = gdal.warp.transform(crs, _WGS84, *zip(*(transform * pixel for pixel in pixels), strict=True))
    if not (np.abs(lats).max() <= 89 and np.abs(lons).max() <= 360):
        raise InputError(f"{source.name} lies nowhere on the earth; check its coordinate system, or give --crs")
    origin = Position(lats[0], (lons[0] + 180) % 360 - 180)
    metres = np.array([origin.offset_to(Position(*corner)) for corner in zip(lats[1:], lons[1:], strict=True)])[
        :, ::-1
    ] * [1, -1]
    own = math.sqrt(abs(np.linalg.det(metres[[1, 3]] - metres[0])) / (width * height))
    resolution = resolution or float(f"{own:.3g}")
    if not _RESOLUTIONS[0] <= resolution <= _RESOLUTIONS[1] or np.abs(metres).max() > MAX_RANGE_M:
        raise InputError(
            f"{source.name} is {np.ptp(metres, axis=0).max():.3g} m across at {resolution:g} m a pixel, "
            f"and a map is at most {2 * MAX_RANGE_M // 1000} km at {_RESOLUTIONS[0]} to {_RESOLUTIONS[1]} m; "
            "check its units, or crop it"
        )
    if np.ptp(metres, axis=0).prod() / resolution**2 > _MAX_PIXELS:
        raise InputError(
            f"{source.name} would make a map of over 4 gigapixels; crop it, or give a coarser --resolution"
        )
    spans = np.r_[np.floor(metres.min(axis=0) / resolution / TILE), np.ceil(metres.max(axis=0) / resolution / TILE)]
    return Manifest(origin.lat, origin.lon, resolution, colour=False), spans.astype(int).tolist()


def _opened(gdal: ModuleType, path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"the orthophoto {path} does not exist; check the name")
    for driver in _DRIVERS:
        with contextlib.suppress(gdal.errors.RasterioIOError):
            return gdal.open(path.resolve(), driver=driver)
    raise InputError(f"{path} is not a GeoTIFF, JPEG, JPEG 2000, PNG or WebP picture; convert it with gdal_translate")


def import_orthophoto(
    path: Path,
    folder: Path,
    *,
    crs: str | None = None,
    at: Position | None = None,
    gsd: float | None = None,
    resolution: float | None = None,
    progress: Progress = lambda *_: None,
) -> Map:
    """`crs` overrides the file's. `at` and `gsd` give the centre and the pixel size of a north-up picture."""
    with _gdal(f"cannot read {path}", "check the file and --crs") as gdal, _opened(gdal, path) as source:
        crs, transform = _georeference(gdal, source, crs, at, gsd)
        manifest, (left, top, right, bottom) = _extent(gdal, source, crs, transform, resolution)
        photo = _Orthophoto(source)
        edition = Edition(folder, dataclasses.replace(manifest, colour=photo.colour, tone=photo.tone))
        edition.add_source(Origin(path.name))
        with gdal.vrt.WarpedVRT(
            source,
            src_crs=crs,
            src_transform=transform,
            crs=_WGS84,
            transform=_to_degrees(gdal, manifest, left * TILE, top * TILE),
            width=(right - left) * TILE,
            height=(bottom - top) * TILE,
            resampling=gdal.enums.Resampling.lanczos if photo.palette is None else gdal.enums.Resampling.nearest,
            add_alpha=not photo.has_alpha,
            tolerance=0.01,
        ) as warped:
            alpha = [kind.name for kind in warped.colorinterp].index("alpha") + 1
            for done, (row, column) in enumerate(np.ndindex(bottom - top, right - left)):
                progress("importing tiles", done + 1, (bottom - top) * (right - left))
                window = gdal.windows.Window(column * TILE, row * TILE, TILE, TILE)
                bands = warped.read(photo.bands, window=window)
                known = ((warped.read(alpha, window=window) > 0) & np.isfinite(bands[0])).astype(np.float32)
                edition.set_tile(column + left, row + top, lay_over(None, photo.planes(bands), known, known))
    return edition.publish()
