"""Pictures as other programs write them."""

import cv2
import numpy as np
import pytest
import rasterio
from PIL import Image

from onboard.errors import InputError
from tests.inputs.test_sources import read

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

GREY = cv2.resize(np.random.default_rng(0).integers(30, 220, (6, 8), np.uint8), (83, 61))
COUNTS = GREY.astype(np.uint16) * 37 + 2000
COLOUR = np.dstack([GREY, GREY[::-1], GREY[:, ::-1]])
TILES = {"tiled": True, "blockxsize": 32, "blockysize": 32}
LAYOUTS = [
    {},
    TILES,
    TILES | {"compress": "deflate", "predictor": 2},
    {"compress": "lzw", "blockysize": 8},
    {"compress": "packbits"},
    {"bigtiff": "yes"},
    {"endianness": "big"},
    {"endianness": "big", "compress": "lzw"},
    {"driver": "COG"},
]
STORED = [  # How a camera stores an upright picture under each EXIF orientation.
    lambda a: a,
    np.fliplr,
    lambda a: np.rot90(a, 2),
    np.flipud,
    np.transpose,
    np.rot90,
    lambda a: np.rot90(a, 2).T,
    lambda a: np.rot90(a, -1),
]


def by_gdal(path, samples, **layout):
    bands = np.moveaxis(np.atleast_3d(samples), 2, 0)
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(path, "w", **{"driver": "GTiff", "dtype": samples.dtype, **shape, **layout}) as out:
        out.write(bands)
    return path


def first(path):
    return read(path)[1][0]


def luma_error(path):
    wanted = 16 + COLOUR @ np.array([0.299, 0.587, 0.114]) * 219 / 255
    source, (frame,) = read(path)
    luma = 16 + frame.picture.y * (219 / 255) if source.video.full_range else frame.picture.y
    return np.abs(luma - wanted).mean()


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_a_tiff_gives_its_samples_in_any_layout(tmp_path, layout):
    assert np.array_equal(first(by_gdal(tmp_path / "a.tif", COUNTS, **layout)).counts, COUNTS)
    assert np.array_equal(first(by_gdal(tmp_path / "b.tif", GREY, **layout)).picture.y, GREY)
    assert luma_error(by_gdal(tmp_path / "c.tif", COLOUR, **layout)) < 0.5


@pytest.mark.parametrize(
    "layout", [{"interleave": "band"}, {"compress": "jpeg"}, TILES | {"compress": "jpeg", "photometric": "ycbcr"}]
)
def test_a_colour_tiff_may_be_in_bands_or_hold_jpeg(tmp_path, layout):
    assert luma_error(by_gdal(tmp_path / "a.tif", COLOUR, **layout)) < 2


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "bmp", "webp", "ppm"])
def test_what_opencv_writes_is_read(tmp_path, suffix):
    cv2.imwrite(str(path := tmp_path / f"a.{suffix}"), COLOUR[..., ::-1])
    assert luma_error(path) < 1


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        ("a.jpg", "RGB", {"progressive": True, "subsampling": 0}),
        ("a.jpg", "RGB", {"restart_marker_rows": 1, "icc_profile": bytes(99)}),
        ("a.jpg", "CMYK", {}),
        ("a.png", "RGBA", {}),
        ("a.png", "P", {}),
        ("a.tif", "RGBA", {}),
        ("a.tif", "P", {}),
        ("a.webp", "RGBA", {"lossless": True}),
        ("a.bmp", "P", {}),
    ],
)
def test_what_pillow_writes_is_read_with_a_trailer_too(tmp_path, name, mode, options):
    Image.fromarray(COLOUR).convert(mode, palette=Image.Palette.ADAPTIVE).save(path := tmp_path / name, **options)
    assert luma_error(path) < 4
    path.write_bytes(path.read_bytes() + bytes(500) + b"maker's notes")
    assert luma_error(path) < 4


@pytest.mark.parametrize("code", range(1, 9))
@pytest.mark.parametrize(
    ("name", "options"), [("a.jpg", {"quality": 98}), ("a.png", {}), ("a.tif", {}), ("a.tif", {"compression": "lzw"})]
)
def test_a_photo_is_set_upright(tmp_path, code, name, options):
    exif = Image.Exif()
    exif[0x0112] = code
    Image.fromarray(np.ascontiguousarray(STORED[code - 1](GREY))).save(tmp_path / name, exif=exif, **options)
    assert np.abs(first(tmp_path).picture.y - GREY.astype(int)).max() <= 2


def test_signed_samples_are_counts_if_none_is_negative(tmp_path):
    assert np.array_equal(first(by_gdal(tmp_path / "a.tif", COUNTS.astype(np.int16))).counts, COUNTS)
    for samples in (-COUNTS.astype(np.int16), COUNTS.astype(np.float32), COUNTS.astype(np.int32) << 8):
        with pytest.raises(InputError, match="convert them to 16-bit counts"):
            read(by_gdal(tmp_path / "b.tif", samples))


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_a_cut_tiff_is_refused_in_one_line(tmp_path, layout, capfd):
    path = by_gdal(tmp_path / "a.tif", COUNTS, **layout)
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(InputError, match="copy it again"):
        read(path)
    assert not capfd.readouterr().err
