import itertools
import random
from pathlib import Path

import numpy as np
import pytest

from bosw_lightning.core.errors import BoswError
from bosw_lightning.core.io import ReadOptions, read_shape
from bosw_lightning.core.io.content import decode

POINTS = np.array([[1.5, -2.25, 3.0], [4.0, 5.125, -6.5], [0.75, 8.0, 9.5], [10.5, 0.0, 1.25]])


def read(text, encoding="utf-8", columns="auto"):
    Path("cloud.txt").write_bytes(text.encode(encoding))
    return read_shape("cloud.txt", ReadOptions(columns=columns))


def test_any_mix_of_the_usual_ways_to_save_reads_the_same():
    rng = random.Random(0)
    for _ in range(600):
        separator = rng.choice([" ", "   ", "\t", ",", ", ", ";", "; ", "|"])
        mark = "." if "," in separator else rng.choice(".,")
        named = rng.random() < 0.6
        extras = rng.choice([[], ["intensity"], ["nx", "ny", "nz"], ["r", "g", "b"]])
        names = ["x", "y", "z", *extras]
        if named:
            rng.shuffle(names)
        style, quote = rng.choice(["{:g}", "{:.4f}", "{:+.6e}"]), rng.choice(["{}", "{}", '"{}"'])
        rows = [
            [point["xyz".index(name)] if name in "xyz" else rng.randrange(256) for name in names] for point in POINTS
        ]
        lines = [separator.join(quote.format(style.format(value).replace(".", mark)) for value in row) for row in rows]
        lines.insert(rng.randrange(5), rng.choice(["", "   ", "# a note, with 1 number", separator.strip() * 2]))
        above = rng.choice([[], ["Scan of the façade"], ["Survey 2024, part 3", ""], ["// exported"], ["4"]])
        header = [separator.join(quote.format(rng.choice([str.upper, str.lower])(name)) for name in names)] * named
        text = rng.choice(["\n", "\r\n", "\r"]).join([*above, *header, *lines, *[""] * rng.randrange(3)])
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
        np.testing.assert_array_equal(read(text, encoding).points, POINTS, err_msg=repr(text))


@pytest.mark.parametrize(
    "text",
    [
        "//X,Y,Z,R\n1,2,3,0\n4,5,6,0",
        ",x,y,z\n0,1,2,3\n1,4,5,6",
        "id;class;Z (m);Y (m);X (m)\n7;roof;3;2;1\n9;wall;6;5;4",
        "sep=;\nx;y;z\n1;2;3;\n4;5;6;",
        "1\n1 2 3 9\n1\n4 5 6 9",
        "x y z\n1 2 3\nx y z\n4 5 6\nEnd of file",
        "1,2,3\nnan,nan,nan\n4,5,6\n7,,9",
    ],
)
def test_what_real_tools_write(text):
    assert read(text).points.tolist() == [[1, 2, 3], [4, 5, 6]]


def test_grouped_thousands():
    assert read("x;y;z\n665.000,25;5.648.000,5;230").points.tolist() == [[665_000.25, 5_648_000.5, 230]]


def test_all_columns():
    assert read("a,b,c,d\n1,2,3,4\n5,6,7,8", columns="all").points.shape == (2, 4)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("1 2 3\n4 5\n7 8 9", "line 2 has 2 columns"),
        ("1 2 3\n4 five 6\n7 8 9", "line 2 has 'five'"),
        ("5\n1 2 3\n4 5 6", "count line says 5"),
        ("1,5;2.5;3\n4;5;6", "mixes decimal"),
        ("1,234;2,345;3,456", "decimal mark or group thousands"),
        ("x,y,z\n1,5,2,5,3,5", "decimal commas"),
        ("x,x,y,z\n1,2,3,4", "named 'x'"),
        ("Dear reader", "no rows of numbers"),
        ("1 " * 60_000, "characters"),
    ],
)
def test_what_is_faulty_or_ambiguous_is_refused_with_its_cause(text, cause):
    with pytest.raises(BoswError, match=f"cloud.txt: .*{cause}"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "Point,Northing,Easting,Elevation,Code\n101,2,1,3,TREE\n102,5,4,6,ROAD\n",
        "id,x,y,Elevation (m),intensity\n1,1,2,3,9\n2,4,5,6,9\n",
        "height,x,y,z\n9,1,2,3\n9,4,5,6\n",
        "Easting,Northing,H,Intensity\n1,2,3,9\n4,5,6,9\n",
        "label,a,b,c\n7,1,2,3\n7,4,5,6\n",
    ],
)
def test_survey_names_stand_for_axes_that_are_not_named_and_a_label_is_no_axis(text):
    Path("cloud.csv").write_text(text)
    assert read_shape("cloud.csv").points.tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_names_in_any_script_are_read_as_they_were_written(encoding):
    names = ["a", "café", "µm", "€", "°C", "椅子", "机", "стул", "의자", "№1"]
    for first, second in itertools.product(names, repeat=2):
        text = f"{first}.npy\n{second}/a.ply\n"
        assert decode(text.encode(encoding)) == text
