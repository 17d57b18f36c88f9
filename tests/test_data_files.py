"""The readers of `dolfin-l0 denoise`."""

import csv
import io

import numpy as np
import pytest

from dolfin_l0._io.images import read_picture, read_samples
from dolfin_l0._io.tables import read_signal

SIGNAL = [1.5, -0.25, 3.0, 2.75]
PLAIN = "1.5\n-0.25\n3\n2.75\n"
TIMED = "t,y\n0,1.5\n1,-0.25\n2,3\n3,2.75\n"
GERMAN = TIMED.replace(",", ";").replace(".", ",")


def read(tmp_path, content, note=lambda _: None, **options):
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_signal(tmp_path / "a.csv", note=note, **options)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        TIMED,
        GERMAN,
        PLAIN.encode("utf-8-sig"),
        TIMED.encode("utf-16"),
        ("Größe in °C\n" + PLAIN).encode("cp1252"),
        "Run 12, March\n\n" + TIMED,
        "2024 export\n" + PLAIN,
        "sep=;\n" + GERMAN,
        "2024 export\ny\n" + PLAIN,
        "y\n" + PLAIN.replace("\n", " mV\n"),
        GERMAN.replace(";", " "),
        TIMED.encode("utf-16-le"),
        ("время,y" + TIMED[3:]).encode("cp1251"),
        "rate,100\n" + TIMED.replace("y\n", "y\n-,-\n"),
        "y,time\n1.5,0\n-0.25,1\n3,2\n2.75,3\n",
        GERMAN.replace("\n", "\r\n"),
        TIMED.replace("\n", "\r"),
        TIMED.replace(",", "\t"),
        TIMED.replace(",", "   "),
        TIMED.replace("\n", ",\n"),
        "value\n" + PLAIN.replace(".", ","),
        '"1,5"\n"-0,25"\n"3"\n"2,75"\n',
        "1.5,-0.25,3,2.75\n",
        "2001,2002,2003,2004\n1.5,-0.25,3,2.75\n",
        "year,y\n2004,1.5\n2003,-0.25\n2002,3\n2001,2.75\n",
        "time,y\n0,1.5\n0,-0.25\n1,3\n1,2.75\n",
        "year,month,y\n2001,11,1.5\n2001,12,-0.25\n2002,1,3\n2002,2,2.75\n",
        'note,y\n"two\nlines",1.5\nok,-0.25\n"a, b",3\nok,2.75\n',
        "phase,y\nidle,1.5\nidle,-0.25\n2,3\n2,2.75\n",
        "kind,y\n" + "".join(f"Average,{y}\n" for y in SIGNAL),
        "#T 300\n" + PLAIN,
        TIMED + "Mean,1.75\nStd,1.3\n",
        "Run 3,\ntime,450\n" + TIMED.partition("\n")[2],
        "y\n$1.50\n($0.25)\n$3.00\n$2.75\n",
        "y\n150%\n\u221225%\n300%\n275%\n",
        "day,y\n" + "".join(f"2024-03-0{k + 1},{y}\n" for k, y in enumerate(SIGNAL)),
    ],
)
def test_spellings_of_one_signal(tmp_path, content):
    assert read(tmp_path, content).tolist() == [[y] for y in SIGNAL]


def test_a_depth_beside_a_constant_column_is_no_signal(tmp_path):
    rows = "".join(f"70 {-3 + k / 2} {value}\n" for k, value in enumerate([9, 8, 9, 2, 1, 2]))
    assert np.array_equal(read(tmp_path, rows), np.column_stack([[70] * 6, [9, 8, 9, 2, 1, 2]]))


def test_channels_and_gaps(tmp_path):
    values = read(tmp_path, "a,b\n2,1.5\n,3\n1,NA\n")
    assert np.array_equal(values, [[2, 1.5], [np.nan, 3], [1, np.nan]], equal_nan=True)
    assert read(tmp_path, TIMED, columns=[1]).ravel().tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5\n2,25\n0,5\n", "two columns or one number"),
        ("t;y\n0;1,25\n1;2.5\n", "mixes decimal marks"),
        ('"1,234"\n"2,500"\n', "thousands"),
        ("1.0 2\n3.0 4\n5.0\n7.0 8\n9.0 1\n", "Give the --separator"),
        ("4 890.5\n5 026.5\n5 090.1\n", "--separator space or --separator none"),
        ('t,y\n0,1.5\n1,"2\n2,3\n', 'a " is out of place'),
        ("", "no rows"),
        ("net price\n3.350,25\n7.750,25\n", "two columns or one number"),
        ("300\n1.7k\n1.2k\n", "end in 'k'"),
        ("t,v\n0,3.5 m3\n1,2.5 m3\n2,3 m3\n", "text such as '3.5 m3'"),
        (b"PK\3\4", "workbook"),
        ("a\nb\n", "no column of numbers"),
    ],
)
def test_doubtful_signals_are_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "values", "said"),
    [
        ("1.5\n2.5\noops\n3.5\n4\n", [1.5, 2.5, np.nan, 3.5, 4], "'oops' counts as missing"),
        ("t;y\n0;1.234,5\n1;2,5\n", [1234.5, 2.5], "left out column 1 (t): the time axis"),
        ("day,y\nMon,1.5\nTue,2\nTotal,3.5\n", [1.5, 2], "line 4, which is a summary"),
        ("#DIV/0!\n1.5\n2.5\n", [np.nan, 1.5, 2.5], "fitted column 1"),
        ('y\n1.5\n""\n2.5\n', [1.5, np.nan, 2.5], "fitted column 1 (y)"),
        ("1.5\n\n2.5\n", [1.5, 2.5], "skipped line 2, with nothing on it"),
        ("2024-01-01 10:00,3\n2024-01-01 10:01,7\n", [3, 7], "column 1: dates"),
        ("time (s),count\n1,3\n2,7\n3,2\n", [3, 7, 2], "fitted column 2 (count)"),
        ("data\n1 300.5\n2 700.5\n3 100.5\n", [300.5, 700.5, 100.5], "left out column 1"),
        ("inf\n1.5\n2.5\n", [1.5, 2.5], "up to line 1, 'inf'"),
    ],
)
def test_what_is_assumed_is_said(tmp_path, content, values, said):
    notes = []
    assert np.array_equal(read(tmp_path, content, notes.append).ravel(), values, equal_nan=True)
    assert said in " | ".join(notes)


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_as_spreadsheets_save_them(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=(12, 2)) * 10.0 ** rng.integers(0, 6)).round(2)
    delimiter, mark = rng.choice(list(",;\t|")), rng.choice(list(".,"))
    thousands = rng.choice(["", ".,"[mark == "."], "'", "\xa0"])
    date = rng.choice(["2024-03-{:02}", "{}.3.2024", "3/{}/24", "{} Mar 2024", "12:{:02}:00", "{}"])
    spell = str.maketrans({",": str(thousands), ".": str(mark)})
    rows = [
        [date.format(k), *(f"{y:,.2f}".translate(spell) for y in ys)]
        for k, ys in enumerate(values, 1)
    ]
    text = io.StringIO()
    csv.writer(text, delimiter=str(delimiter)).writerows([["Zeit", "Größe", "b"], *rows])
    content = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    assert np.array_equal(read(tmp_path, content), values)


def test_the_decimal_mark_settles_the_doubt(tmp_path):
    assert read(tmp_path, "1,5\n2,25\n0,5\n", decimal=",").tolist() == [[1.5], [2.25], [0.5]]
    assert read(tmp_path, "1,5\n2,25\n0,5\n", decimal=".").shape == (3, 2)


def test_the_separator_settles_the_doubt(tmp_path):
    assert read(tmp_path, "4 890.5\n5 026.5\n5 090\n", separator="none").ravel()[1] == 5026.5
    assert read(tmp_path, "4 890.5\n5 026.5\n5 090\n", separator="space").shape == (3, 2)
    with pytest.raises(ValueError, match="line 3 has 1 columns"):
        read(tmp_path, "1.0 2\n3.0 4\n5.0\n7.0 8\n9.0 1\n", separator="space")


def test_pictures(tmp_path):
    Image, png = pytest.importorskip("PIL.Image"), pytest.importorskip("png")
    deep = np.random.default_rng(0).integers(0, 2**16, (4, 6, 4), dtype=np.uint16)
    rgba, path = (deep >> 8).astype(np.uint8), tmp_path / "a.png"

    def reread(image, **options):
        image.save(path, **options)
        return read_picture(path)

    assert np.array_equal(reread(Image.fromarray(rgba[..., 0])).values, rgba[..., 0] / 255)
    assert np.array_equal(reread(Image.fromarray(deep[..., 0])).values, deep[..., 0] / 65535)
    for channels in (slice(None), slice(2, None)):
        samples = reread(Image.fromarray(rgba[..., channels].copy()))
        assert np.array_equal(np.atleast_3d(samples.values), rgba[..., channels][..., :-1] / 255)
        assert np.array_equal(samples.weights, rgba[..., 3] / 255)
    palette = Image.fromarray(rgba[..., :3].copy()).quantize(8)
    assert np.array_equal(reread(palette).values, np.asarray(palette.convert("RGB")) / 255)
    exif = Image.Exif()
    exif[274] = 6
    assert np.array_equal(
        reread(Image.fromarray(rgba[..., 0]), exif=exif).values, np.rot90(rgba[..., 0], -1) / 255
    )
    png.from_array(deep[..., :3].reshape(4, -1), "RGB;16").save(path)
    assert np.array_equal(read_picture(path).values, deep[..., :3] / 65535)
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(ValueError, match="cannot be read"):
        read_picture(path)


@pytest.mark.parametrize(("depth", "planes"), [(2, 1), (4, 1), (8, 1), (16, 1), (8, 3), (16, 3)])
def test_a_colour_key_makes_pixels_missing(tmp_path, depth, planes):
    png, top = pytest.importorskip("png"), 2**depth - 1
    writer = png.Writer(4, 2, greyscale=planes == 1, bitdepth=depth, transparent=(top,) * planes)
    with (tmp_path / "a.png").open("wb") as file:
        writer.write(file, [[top] * planes + [top // 3] * 3 * planes] * 2)
    samples = read_picture(tmp_path / "a.png")
    assert samples.weights.tolist() == [[0, 1, 1, 1]] * 2
    assert samples.values[:, 1:] == pytest.approx(1 / 3)


def test_refusals_name_the_file_and_a_way_out(tmp_path):
    pytest.importorskip("tifffile").imwrite(tmp_path / "a.tif", np.zeros((2, 5, 8, 8), np.uint8))
    (tmp_path / "a.xlsx").write_bytes(b"PK\3\4")
    for name, advice in (("a.tif", "Save one time"), ("a.xlsx", "sheet as CSV")):
        with pytest.raises(ValueError, match=f"{name}.*{advice}"):
            read_samples(tmp_path / name, None, None, None)


def test_deep_pictures_keep_their_meaning(tmp_path):
    tifffile = pytest.importorskip("tifffile")
    deep = np.random.default_rng(0).integers(0, 2**16, (5, 6, 4), dtype=np.uint16)
    (tmp_path / "a.pgm").write_bytes(b"P5 6 5 65535\n" + deep[..., 0].astype(">u2").tobytes())
    assert np.array_equal(read_picture(tmp_path / "a.pgm").values, deep[..., 0] / 65535)
    tifffile.imwrite(path := tmp_path / "a.tif", deep[..., 0], photometric="miniswhite")
    assert read_picture(path).values == pytest.approx(1 - deep[..., 0] / 65535)
    tifffile.imwrite(path, deep, photometric="minisblack", planarconfig="contig")  # four bands
    assert np.array_equal(read_picture(path).values, deep / 65535)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_pictures_stand_as_pillow_shows_them(tmp_path, name, orientation):
    Image, ImageOps = pytest.importorskip("PIL.Image"), pytest.importorskip("PIL.ImageOps")
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (3, 5, 3), dtype=np.uint8))
    image.getexif()[274] = orientation
    image.save(tmp_path / name, exif=image.getexif())
    shown = np.asarray(ImageOps.exif_transpose(image))
    assert np.array_equal(read_picture(tmp_path / name).values, shown / 255)


@pytest.mark.parametrize("mode", ["1", "L", "P", "CMYK", "RGB"])
@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "packbits"])
def test_tiffs_of_each_kind(tmp_path, mode, compression):
    picture = np.kron(np.eye(2), np.ones((4, 4)))
    image = pytest.importorskip("PIL.Image").fromarray(np.uint8(255 * picture))
    image.convert(mode).save(tmp_path / "a.tif", compression=compression)
    assert (np.atleast_3d(read_picture(tmp_path / "a.tif").values) == picture[..., None]).all()


def test_tiff_stacks(tmp_path):
    tifffile, Image = pytest.importorskip("tifffile"), pytest.importorskip("PIL.Image")
    stack = np.random.default_rng(0).integers(0, 2**16, (5, 6, 7), dtype=np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", stack)
    first, *others = map(Image.fromarray, stack)
    first.save(tmp_path / "b.tif", save_all=True, append_images=others, compression="tiff_lzw")
    for name in ("a.tif", "b.tif"):
        samples = read_picture(tmp_path / name)
        assert np.array_equal(samples.values, stack / 65535)
        assert samples.channel_axis is None
