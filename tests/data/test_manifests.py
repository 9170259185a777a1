"""Manifests, globs, and the question that an unclear folder gets."""

import json
import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import SMALL, bosw, bosw_json, make_clouds, refusal

from bosw_lightning.core.io import write_cloud

CLOUDS = make_clouds(6, 40)
ROWS = [
    ["path", "label", "split"],
    ["é/a b.ply", "chair", "train"],
    ["é/c.xyz", "train", "train"],
    ["d.npy", "chair", "test"],
]


def fill(*names):
    for at, name in enumerate(names):
        write_cloud(Path(name), CLOUDS[at % 6] + at)


def offers_in(line):
    """Each piece of advice in a refusal, as words to add to the command."""
    return [
        shlex.split(own) for own in re.findall(r"(?:--(?:include|exclude|variant|read_as) (?:'[^']*'|[\w-]+) ?)+", line)
    ]


@pytest.mark.parametrize(
    "separator, end, encoding",
    [
        (",", "\n", "utf-8"),
        (",", "\r\n", "utf-8-sig"),
        (";", "\r\n", "cp1252"),
        ("\t", "\r\n", "utf-16"),
        (", ", "\r", "utf-8"),
    ],
)
def test_a_manifest_reads_the_same_however_it_is_saved(separator, end, encoding):
    fill(*(f"set/{row[0]}" for row in ROWS[1:]), "set/unlisted.ply")
    rows = [[name.title() for name in ROWS[0]], *ROWS[1:], ["", "", ""]]
    text = end.join(separator.join(row) for row in rows).replace("/", "\\" if end == "\r\n" else "/")
    Path("set/shapes.csv").write_bytes(text.encode(encoding))
    found = bosw_json("inspect", "set/shapes.csv")
    assert found["splits"] == {"train": 2, "test": 1} and found["classes"] == {"chair": 2, "train": 1}


def test_labels_that_look_the_same_are_one_class_and_like_ones_get_a_warning():
    fill("a.ply", "b.ply", "c.ply")
    Path("shapes.csv").write_text("path,label\na.ply,caf\u00e9\nb.ply,cafe\u0301\nc.ply,Caf\u00e9", "utf-8")
    out, err = bosw("inspect", "shapes.csv", "--json")
    assert json.loads(out)["classes"] == {"Café": 1, "café": 2} and "count as two classes" in err


def test_a_written_manifest_is_the_same_dataset_and_trains():
    fill(
        *(f"set/{label}/{split}/{at}.ply" for label in ("=a", "b,c") for split in ("train", "test") for at in range(2))
    )
    before, after = bosw_json("inspect", "set", "--manifest", "lists/all.csv"), bosw_json("inspect", "lists/all.csv")
    assert (before["splits"], before["classes"]) == (after["splits"], after["classes"])
    assert ",=a" not in Path("lists/all.csv").read_text("utf-8-sig")
    assert "Training on 4 clouds" in bosw("train", *SMALL["ae"], "--data.root=lists/all.csv").err


@pytest.mark.parametrize(
    "rows, cause",
    [
        ("gone.ply,train", "line 2.*no file"),
        ("a.ply,trian", "split"),
        ("a.ply,train\na.ply,test", "second split"),
        ("", "no shapes"),
    ],
)
def test_a_faulty_manifest_is_refused_with_its_cause(rows, cause):
    fill("a.ply")
    Path("shapes.csv").write_text(f"path,split\n{rows}")
    assert re.search(f"shapes.csv.*{cause}", refusal("inspect", "shapes.csv"))


@pytest.mark.parametrize(
    "patterns", [("{}/scan.ply", "{}/cleaned.ply"), ("raw/{}.ply", "smooth/{}.xyz"), ("{}.ply", "{}_noisy.ply")]
)
def test_two_families_get_a_question_whose_offers_each_pick_one(patterns):
    fill(*(f"set/{pattern.format(name)}" for name in ("mug_1", "vase_2", "shoe_3") for pattern in patterns))
    offers = offers_in(refusal("inspect", "set"))
    assert [bosw_json("inspect", "set", *offer)["splits"] for offer in offers] == [{"train": 3}] * 2
    flags = [word.replace("--", "--data.") for word in offers[0]]
    assert "Training on 2 clouds" in bosw("train", *SMALL["ae"], "--data.root=set", *flags).err


def test_a_file_is_passed_over_for_what_it_holds_and_not_for_its_name():
    fill("set/camera.txt", "set/a.ply", "set/b.npy")
    np.savetxt("set/c.txt", np.eye(4))
    assert bosw_json("inspect", "set")["splits"] == {"train": 3}


def test_what_a_file_leaves_open_is_settled_by_the_flag_that_the_refusal_names():
    np.save("rows.npy", np.random.default_rng(0).random((6, 300)))
    assert "channels_first" in refusal("inspect", "rows.npy")
    assert bosw_json("inspect", "rows.npy", "--read_as", "channels_first")["points"] == 300
    np.column_stack([CLOUDS[0], np.full((40, 2), 9)]).astype("f4").tofile("five.bin")
    assert bosw_json("inspect", "five.bin", "--read_as", "5_floats")["max"] == pytest.approx(CLOUDS[0].max(0))


def test_a_total_is_no_point():
    lines = [f"p{at},{x},{y},{z}" for at, (x, y, z) in enumerate(CLOUDS[0] + 5)]
    Path("a.csv").write_text("\n".join(["name,x,y,z", *lines, "Total,{},{},{}".format(*(CLOUDS[0] + 5).sum(0))]))
    assert bosw_json("inspect", "a.csv")["points"] == 40


def test_hdf5_may_have_groups_or_external_links_and_be_open_already():
    with h5py.File("groups.h5", "w") as file:
        for at, cloud in enumerate(CLOUDS):
            file[f"shape{at}/points"] = cloud
    with h5py.File("stack.h5", "w") as file, h5py.File("links.h5", "w") as links:
        file["data"], links["data"] = CLOUDS, h5py.ExternalLink("stack.h5", "data")
    assert [bosw_json("inspect", name)["splits"] for name in ("groups.h5", "links.h5")] == [{"train": 6}] * 2
    with h5py.File("stack.h5"):
        assert bosw_json("inspect", "stack.h5")["splits"] == {"train": 6}


def is_right(found, right):
    if "splits" in right:
        classes = right.get("classes", list(found["classes"]))
        return found["splits"] == right["splits"] and classes in (list(found["classes"]), len(found["classes"]))
    box = pytest.approx(right["bbox_min"] + right["bbox_max"], abs=1e-4)
    return found["points"] == right["vertex_count"] and found["min"] + found["max"] == box


def test_every_family_is_read_rightly_or_after_its_refusals_advice(real):
    for case in json.loads((real / "families/cases.json").read_text()):
        path = real / "families" / case["path"]
        try:
            readings = [bosw_json("inspect", path)]
        except AssertionError:
            assert "guard" not in case["what"], path
            readings = [bosw_json("inspect", path, *offer) for offer in offers_in(refusal("inspect", path))]
        assert any(is_right(found, case["right"]) for found in readings), (path, readings)
