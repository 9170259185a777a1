"""The dataset layouts that are known by name. Each is a declaration: patterns for its shapes and for their companions.

A pattern is searched in ``/ROOT/relative/path``, ignoring case. These groups have a meaning in it: ``label`` is the
class, ``variant`` names one of several versions that lie side by side, and ``place`` and ``id`` pair a shape with its
partial views.
"""

from typing import NamedTuple

SYNSET = r"0\d{7}"


class Layout(NamedTuple):
    name: str
    shapes: str
    up_axis: str | None = "y"
    views: str = ""
    companions: tuple[tuple[str, str], ...] = ()  # a pattern, and why such files are passed over
    key: str | None = None  # the array that holds the points
    has_classes: bool = True
    usual_variant: str = ""
    is_open: bool = False  # whether clouds that match no pattern are shapes too, which the user has added


_VIEWS = r"^(?P<place>.*)/partial/(?P<id>.+?)(/\d+|_\d{1,2})?\.\w+$"
_OTHER = "not a shape of this layout"

LAYOUTS = (
    Layout("shapenet-meshes", r"/model_normalized\.obj$", companions=((r".", _OTHER),)),
    Layout("shapenet-pc15k", rf"/{SYNSET}/(train|val|test)/[^/]+\.npy$", is_open=True),
    Layout("pcn", rf"^(?P<place>.*)/complete/(?P<id>(?P<label>{SYNSET})/[^/]+)\.\w+$", views=_VIEWS),
    Layout("completion3d", rf"^(?P<place>.*)/gt/(?P<id>(?P<label>{SYNSET})/[^/]+)\.\w+$", views=_VIEWS),
    Layout("completion", r"^(?P<place>.*)/(complete|gt)/(?P<id>.+)\.\w+$", None, _VIEWS),
    Layout("shapenet-ply", rf"/{SYNSET}/[^/]+\.ply$", is_open=True),
    Layout("shapenet55", rf"/(?P<label>{SYNSET})-[^/]+\.npy$"),
    Layout(
        "shapenetpart", rf"/{SYNSET}/([^/]+\.txt|points/[^/]+\.pts)$", companions=((r"/points_label/", "part labels"),)
    ),
    Layout(
        "occupancy-networks",
        r"/(?P<label>[^/]+)/[^/]+/pointcloud\.npz$",
        companions=((r"/points\.npz$|/points_iou/", "occupancy samples"), (r"/img[^/]*/|/model\.\w+$", _OTHER)),
        key="points",
    ),
    Layout(
        "kitti",
        r"/velodyne(_points/data)?/\d+\.bin$",
        "z",
        companions=((r"\.txt$", "calibration, poses or labels"), (r"\.bin$", _OTHER)),
        has_classes=False,
    ),
    Layout("scanobjectnn", r"/(?P<variant>[^/]+/(training|test)_objectdataset[^/]*)\.h5$", key="data"),
    Layout(
        "mvp",
        r"/mvp_(?!extratest|\w+_input)[^/]*?(?P<variant>\d+pts)?\.h5$",
        companions=((r"/mvp_[^/]*\.h5$", "partial views"),),
    ),
    Layout("modelnet40-hdf5", r"/ply_data_\w+\.h5$", is_open=True),
    Layout("shapenet-hdf5", r"/(train|val|test)\d+\.h5$", is_open=True),
    Layout("modelnet-meshes", r"/[^/]+/(train|test)/[^/]+\.off$", "z", is_open=True),
    Layout("modelnet-resampled", r"/(?P<label>[^/]+)/(?P=label)_\d{4}\.txt$", usual_variant="modelnet40"),
    Layout(
        "colmap",
        r"/points3D\.\w+$",
        None,
        companions=((r"/(cameras|images|rigs|frames)\.\w+$", "calibration or poses"),),
        has_classes=False,
    ),
)
FOLDER = Layout("folder", r".", None)
