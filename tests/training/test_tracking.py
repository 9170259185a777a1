import contextlib
import http.server
import itertools
import json
import runpy
import socket
import struct
import threading
from pathlib import Path

import pytest
import yaml
from support import BOSW, ROOT, TINY, callback, process, summary
from wandb.proto import wandb_internal_pb2

from bosw_lightning.cli.train import parse
from bosw_lightning.nn.directions import build_selector

BLOCK = 32768


def records(path):
    """A .wandb file is a log of protobuf records, in pieces that each have a header of seven bytes."""
    data, at, pending = path.read_bytes(), 7, b""
    while at + 7 <= len(data):
        if BLOCK - at % BLOCK < 7:
            at += BLOCK - at % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", data, at)
        pending, at = pending + data[at + 7 : at + 7 + length], at + 7 + length
        if kind in (1, 4):  # a whole record, or the last piece of one
            yield wandb_internal_pb2.Record.FromString(pending)
            pending = b""


def segments(run):
    """For each offline segment: its run record, and each logged key's last value."""
    found = []
    for path in sorted(Path(run).glob("wandb/offline-run-*/*.wandb")):
        kept = list(records(path))
        items = [item for record in kept for item in record.history.item]
        logged = {"/".join(item.nested_key or [item.key]): json.loads(item.value_json) for item in items}
        found.append((next(record.run for record in kept if record.HasField("run")), logged))
    return found


def tracked(clouds):
    return [*BOSW, "train", *TINY, f"--data.root={clouds}", "--wandb.mode=auto", "--run_dir=run"]


def test_the_offline_log_has_all_that_the_dashboard_shows():
    flags = [*TINY, "--wandb.mode=auto", "--trainer.max_steps=4"]
    assert "wandb sync" in process(*BOSW, "train", *flags, "--run_dir=ae").err
    process(*BOSW, "train", "--config=flow_sw", "--data.n_points=64", "--trainer.max_steps=4", "--run_dir=flow")
    ((run, logged),), ((_, flow),) = segments("ae"), segments("flow")
    for name, value in summary("ae")["metrics"].items():
        assert logged[name] == pytest.approx(value)
    assert json.loads({item.key: item.value_json for item in run.config.update}["selector"])["name"] == "axial"
    assert logged["selector/slices"] == 8 * 4 * 12 and logged["speed/clouds_per_second"] > 0

    files = next(Path("ae/wandb").glob("offline-run-*/files"))
    sphere = json.loads((files / logged["selector/directions/path"]).read_text())
    assert len(sphere) == 12 and len({tuple(point[3:]) for point in sphere}) > 6
    assert len(list(files.glob("media/object3D/clouds/reconstruction*"))) == 4

    dashboard = runpy.run_path(str(ROOT / "deploy/dashboard.py"))["build"]("entity", "project")
    panels = [panel for section in dashboard.sections for panel in section.panels]
    named = [key for panel in panels for key in getattr(panel, "media_keys", None) or [panel.x, *panel.y]]
    assert len(named) > 15
    for key in named:
        assert key in logged | flow or f"{key}/_type" in logged


def test_segments_share_a_group_and_own_geometry_stays_home_unless_asked(clouds):
    train = [*tracked(clouds), callback("SignalAt", step=7)]
    process(*train, code=143)
    assert not list(Path("run/wandb").rglob("clouds"))
    process(*train, "--wandb.upload_geometry=true", "--wandb.upload_checkpoints=true")
    (first, before), (second, after) = segments("run")
    assert first.run_group == second.run_group == json.loads(Path("run/wandb.json").read_text())["id"]
    assert (before["trainer/global_step"], after["trainer/global_step"]) == (7, 10)
    assert "clouds/input/_type" in after and "clouds/input/_type" not in before
    logs = sorted(Path("run").glob("wandb/offline-run-*/*.wandb"))
    assert [any(record.HasField("artifact") for record in records(path)) for path in logs] == [False, True]


@contextlib.contextmanager
def silent_service():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield listener.getsockname()[1]


@contextlib.contextmanager
def service(status, asked):
    """Stands for the W&B service, as far as starting a run goes."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            with contextlib.suppress(ValueError):
                asked.append(json.loads(body))
            project = {"id": "p", "name": "bosw-lightning", "entity": {"id": "e", "name": "entity"}}
            bucket = {
                "id": "b",
                "name": (asked[-1].get("variables") or {}).get("name") if asked else "",
                "project": project,
            }
            data = {"viewer": {"id": "v", "entity": "entity"}, "upsertBucket": {"bucket": bucket, "inserted": True}}
            reply = json.dumps({"data": data}).encode()
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(reply)))
            self.end_headers()
            self.wfile.write(reply)

        do_GET = do_POST

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_port
        server.shutdown()


def log_in(monkeypatch, port):
    monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{port}")
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)


@pytest.mark.parametrize("trouble", [silent_service, lambda: service(401, [])])
def test_a_service_that_is_silent_or_refuses_means_offline(clouds, monkeypatch, trouble):
    with trouble() as port:
        log_in(monkeypatch, port)
        err = process(*tracked(clouds)).err
    assert "logged offline" in err and "wandb sync run/wandb/offline-run-*" in err
    assert segments("run")[0][1]["trainer/global_step"] == 10


def test_a_resumed_job_continues_the_same_online_run(clouds, monkeypatch):
    train = [*tracked(clouds), callback("SignalAt", step=7)]
    names = []
    for code in (143, 0):
        with service(200, asked := []) as port:
            log_in(monkeypatch, port)
            assert "offline" not in process(*train, code=code).err
        names.append(
            {query["variables"].get("name") for query in asked if "upsertBucket" in query.get("query", "")} - {None}
        )
    assert names == [{json.loads(Path("run/wandb.json").read_text())["id"]}] * 2


def test_a_wandb_failure_does_not_stop_training(clouds, monkeypatch):
    monkeypatch.setenv("WANDB_BASE_URL", "not a url")
    err = process(*tracked(clouds)).err
    assert "W&B failed" in err and "Traceback" not in err and summary("run")["finished"]


def test_each_point_of_the_sweep_is_a_valid_command_line():
    sweep = yaml.safe_load((ROOT / "deploy/sweep.yaml").read_text())
    fixed = [word for word in sweep["command"] if not word.startswith("$")]
    assert (ROOT / sweep["program"]).is_file()
    for point in itertools.product(*(parameter["values"] for parameter in sweep["parameters"].values())):
        settings = parse(
            [*fixed, "--demo=false", *(f"--{key}={value}" for key, value in zip(sweep["parameters"], point))]
        )
        assert (settings.selector.name, settings.selector.n_projections, settings.values["seed_everything"]) == point
        build_selector(settings.selector.name)
