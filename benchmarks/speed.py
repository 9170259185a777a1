"""Times the package against POT and plain torch, side by side in one run.

python benchmarks/speed.py [--device cuda] [--only loss tools ...]
"""

import argparse
import itertools
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from measure import in_new_process, parse_with_parts, print_table, side_by_side

from bosw_lightning import chamfer_distance, pairwise_distances, sliced_wasserstein
from bosw_lightning.core.datasets.demo import demo_cloud, demo_landscape
from bosw_lightning.diagnosis.doctor import plain_torch, training_step
from bosw_lightning.nn.devices import device_name

FEATURE_SHAPES = [(256, 128, 1024), (512, 512, 100), (4096, 256, 256), (16384, 128, 128), (65536, 64, 64)]
BOSW = ("-m", "bosw_lightning")


def pot(x, y, directions, x_weights=None, y_weights=None):
    import ot

    return ot.sliced_wasserstein_distance(x, y, x_weights, y_weights, projections=directions.T)


def with_gradient(distance, x, y, directions, **weights):
    x = x.clone().requires_grad_()
    if distance is pot and x.ndim == 3:  # it has no batches
        return lambda: [with_gradient(pot, *pair, directions)() for pair in zip(x.detach(), y)]
    return lambda: torch.autograd.grad(distance(x, y, directions, **weights).sum(), x)


def shapes(count, first, device):
    return torch.from_numpy(np.stack([demo_cloud(first + at, 2048) for at in range(count)])).float().to(device)


def unit(count, device, dim=3):
    return torch.nn.functional.normalize(torch.randn(count, dim, device=device), dim=1)


def loss(device):
    xs = shapes(128, 0, device)
    ys = shapes(128, 128, device)
    x = xs[0]
    y = ys[0]
    weights = torch.rand(2, 2048, device=device)
    weights /= weights.sum(1, keepdim=True)
    cases = {
        "n = 2048, L = 100": (x, y, {}),
        "a batch of 128": (xs, ys, {}),
        "unequal sizes: 2048 and 1500": (x, y[:1500], {}),
        "point weights": (x, y, {"x_weights": weights[0], "y_weights": weights[1]}),
        "d = 512, n = 512": (*torch.randn(2, 512, 512, device=device), {}),
    }
    rows = []
    for name, (a, b, options) in cases.items():
        directions = unit(100, device, a.shape[-1])
        peers = {"ours": sliced_wasserstein, "POT": pot}
        peers |= {"torch": plain_torch} if a.shape == b.shape and not options else {}
        jobs = {peer: with_gradient(distance, a, b, directions, **options) for peer, distance in peers.items()}
        projections = [(directions @ cloud.mT).cpu().numpy() for cloud in (a, b)]
        times = side_by_side(jobs | {"sort": lambda p=projections: [np.sort(values) for values in p]}, 5)
        ratios = [f"{times[peer] / times['ours']:.1f}×" if peer in times else "" for peer in ("torch", "POT", "sort")]
        rows.append([name, 1000 * times["ours"], *ratios])
    print_table(["loss and gradient", "our ms", "plain torch", "POT", "numpy.sort alone, one thread"], rows)

    directions = unit(100, device)
    hard = {
        "usual": lambda cloud: cloud,
        "an outlier 1e6 away": lambda cloud: torch.cat([cloud[1:], cloud[:1] + 1e6]),
        "eight tight clusters": lambda cloud: cloud.sign() + 1e-6 * cloud,
        "8-bit ties": lambda cloud: (4 * cloud).round() + 128,
    }
    times = side_by_side({k: with_gradient(sliced_wasserstein, f(x), f(y), directions) for k, f in hard.items()})
    print_table(["hard clouds", "against the usual time"], [[k, f"{times[k] / times['usual']:.2f}×"] for k in hard][1:])


def features(device):
    """In many dimensions, as for texture synthesis and latent priors. Run it with OMP_NUM_THREADS=1 too."""
    rows = []
    for n, dim, count in FEATURE_SHAPES:
        arguments = *torch.randn(2, n, dim, device=device), unit(count, device, dim)
        jobs = {distance: with_gradient(distance, *arguments) for distance in (sliced_wasserstein, plain_torch)}
        ours, theirs = side_by_side(jobs, 1).values()
        rows.append([f"n = {n:,}, d = {dim}, L = {count}", 1000 * ours, theirs / ours])
    rows.append(["geometric mean", "", statistics.geometric_mean(row[2] for row in rows)])
    print_table(["loss and gradient", "our ms", "times as fast as plain torch"], rows)


def tools(device):
    xs = shapes(100, 0, device)
    directions = unit(100, device)

    def by_cdist(x, y):
        squares = torch.cdist(x, y).square()
        return squares.min(1).values.mean(1) + squares.min(2).values.mean(1)

    x = xs[:32].clone().requires_grad_()
    jobs = {f: lambda f=f: torch.autograd.grad(f(x, xs[32:64]).sum(), x) for f in (chamfer_distance, by_cdist)}
    ours, theirs = side_by_side(jobs, 0).values()
    rows = [["Chamfer with its gradient, 32 pairs; torch.cdist", 1000 * ours, f"{theirs / ours:.0f}×"]]
    jobs = {"ours": lambda: pairwise_distances(xs), "POT": lambda: [pot(xs[0], y, directions) for y in xs[1:11]]}
    ours, theirs = side_by_side(jobs).values()
    rows.append(["all pairs of 100 clouds; POT, timed on 10 of 4950 pairs", 1000 * ours, f"{495 * theirs / ours:.0f}×"])
    print_table(["2048 points", "our ms", "faster by"], rows)


def batches(device):
    """On the CPU. With a Trainer on a GPU, the same work is done there."""
    from bosw_lightning import PointCloudDataModule

    rng = np.random.default_rng(0)
    np.save("set.npy", array := rng.random((2600, 2048, 3), np.float32))
    augmented = {"rotate": True, "stretch": 0.1, "jitter": 0.01}
    cases = {"plain": {}, "augmented": augmented, "and resampled to 1024": augmented | {"n_points": 1024}}
    jobs = {"array[indices]": lambda: array[rng.permutation(len(array))[:128]]}
    for name, options in cases.items():
        loader = PointCloudDataModule("set.npy", **options).train_dataloader()
        jobs[name] = itertools.chain.from_iterable(itertools.repeat(loader)).__next__
    times = side_by_side(jobs)
    print_table(
        ["a batch of 128 × 2048", "ms", "ratio"],
        [[k, 1000 * t, f"{t / times['array[indices]']:.1f}×"] for k, t in times.items()],
    )


def validation(device):
    """Four epochs with the defaults, where a tenth is held out, and where a fifth is, as in ModelNet40."""
    import lightning

    from bosw_lightning import Autoencoder, EMDLoss, PointCloudDataModule
    from bosw_lightning.lightning_internals import quieten_lightning

    class Watch(lightning.Callback):
        spent = 0.0

        def on_validation_start(self, *_):
            self.spent -= time.perf_counter()

        def on_validation_end(self, *_):
            self.spent += time.perf_counter()

    quieten_lightning()
    clouds = np.stack([demo_cloud(at, 1024) for at in range(2560)]).astype(np.float32)
    rows = []
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    pair = shapes(2, 0, device)[:, :64]
    sliced_wasserstein(*pair), chamfer_distance(*pair), EMDLoss()(*pair)  # not timed: compiling and importing
    for held in (256, 512):
        np.save(f"train{held}.npy", clouds[held:]), np.save(f"test{held}.npy", clouds[:held])
        data = PointCloudDataModule(f"train{held}.npy", eval_root=f"test{held}.npy", n_points=1024)
        trainer = lightning.Trainer(
            accelerator=device, devices=1, max_epochs=4, num_sanity_val_steps=0, callbacks=[watch := Watch()], **quiet
        )
        began = time.perf_counter()
        trainer.fit(Autoencoder(1024), data)
        total = time.perf_counter() - began
        rows.append([f"{held} of {len(clouds)}", total, watch.spent, f"{watch.spent / total:.1%}"])
    print_table(["clouds held out", "seconds", "of validation", "share"], rows)


def _read_las(device, reader):
    import laspy

    from bosw_lightning.core.io import read_shape

    began = time.perf_counter()
    read_shape("big.las") if reader == "ours" else laspy.read("big.las").xyz
    print(time.perf_counter() - began)


def las(device):
    import laspy

    survey = laspy.LasData(laspy.LasHeader(version="1.4", point_format=6))
    survey.xyz = 1000 * np.random.default_rng(0).random((10_000_000, 3))
    survey.write("big.las")
    runs = {
        name: [in_new_process(__file__, "--child", "_read_las", device, name) for _ in range(2)]
        for name in ("ours", "laspy")
    }
    rows = [[name, min(float(run[2]) for run in both), both[0][1]] for name, both in runs.items()]
    print_table(["ten million LAS points", "seconds", "process GB, with torch"], rows)


def _peak_on(device):
    return f"{torch.cuda.max_memory_allocated() / 1e9:.2f}" if device.startswith("cuda") else "-"


def _one_size(device, n, count):
    x, y = torch.randn(2, int(n), 3, device=device)
    job = with_gradient(sliced_wasserstein, x, y, unit(int(count), device))
    print(side_by_side({"": job}, 0)[""], _peak_on(device))


def scale(device):
    rows = []
    for n, count in [(10_000, 100), (100_000, 100), (1_000_000, 100), (2048, 1000), (2048, 10_000), (2048, 100_000)]:
        _, peak, output = in_new_process(__file__, "--child", "_one_size", device, n, count)
        seconds, on_device = output.split()
        per_unit = 1e9 * float(seconds) / (count * n * np.log2(n))
        rows.append([f"n = {n:,}, L = {count:,}", float(seconds), per_unit, peak, on_device])
    print_table(["scale", "seconds", "ns / (L n log2 n)", "process GB", "device GB"], rows)


def _step(device, lean):
    return training_step(sliced_wasserstein if lean else plain_torch, shapes(128, 0, device), unit(100, device), lean)


def _two_steps(device, lean):
    step = _step(device, lean == "True")
    step(), step()
    print(_peak_on(device))


def autoencoder(device):
    kinds = {"ours": True, "plain PointNet, torch loss": False}
    times = side_by_side({name: _step(device, lean) for name, lean in kinds.items()})
    peaks = {name: in_new_process(__file__, "--child", "_two_steps", device, lean)[1:] for name, lean in kinds.items()}
    rows = [[name, times[name], f"{times[name] / times['ours']:.1f}×", *peaks[name]] for name in kinds]
    print_table(["autoencoder step, 128 × 2048", "seconds", "ratio", "process GB", "device GB"], rows)


def flow(device):
    from bosw_lightning import GradientFlow
    from bosw_lightning.datamodules.flows import CloudPair
    from bosw_lightning.studies.flow import run_flow
    from bosw_lightning.studies.study import Cell

    pair = tuple(CloudPair(demo=True).arguments.values())
    names = ("sw", "rbosw", "arbosw", "focus")
    rounds = [
        [run_flow(GradientFlow, pair, Cell(name, seed, 100), 500, exact_every=0)[1][-1]["seconds"] for name in names]
        for seed in range(5)
    ]
    times = [statistics.median(column) for column in zip(*rounds)]
    print_table(
        ["500 flow steps, on the CPU", "seconds", "ratio"],
        [[k, t, f"{t / times[0]:.2f}×"] for k, t in zip(names, times)],
    )


def commands(device):
    from PIL import Image

    from bosw_lightning.core.sphere import designs

    for index, name in enumerate("ab"):
        np.save(name, demo_cloud(index, 500))
        picture = np.asarray(Image.fromarray(demo_landscape(bool(index)).rgb).resize((4000, 3000)))
        Image.fromarray(picture + np.random.default_rng(0).integers(0, 3, picture.shape, np.uint8) // 2).save(
            f"{name}.jpg"
        )
    lines = {
        "bosw --help": ["--help"],
        "bosw distance, two small files": ["distance", "a.npy", "b.npy"],
        "bosw color, 12 megapixels": ["color", "a.jpg", "b.jpg", "-o", "out.jpg", "--overwrite"],
    }
    rows = [[name, *min(in_new_process(*BOSW, *args)[:2] for _ in range(2))] for name, args in lines.items()]
    for count, dim in ((100, 3), (1000, 3), (1000, 16), (1000, 512)):
        began = time.perf_counter()
        designs.axial(count - 1, dim)  # a size that nothing has cached
        rows.append([f"making `axial`, L = {count}, d = {dim}", time.perf_counter() - began, ""])
    print_table(["command", "seconds", "process GB"], rows)


def loading(device):
    import h5py
    import trimesh

    def array(path, clouds):
        block = np.random.default_rng(0).random((clouds // 20, 2048, 3), np.float32)
        with h5py.File(path, "w") as file:
            data = file.create_dataset("data", (20 * len(block), 2048, 3), "f4")
            for at in range(20):
                data[at * len(block) : (at + 1) * len(block)] = block

    def meshes(path, count):
        Path(path).mkdir()
        text = trimesh.creation.icosphere(3).export(file_type="off")
        for index in range(count):
            Path(path, f"{index}.off").write_text(text)

    def text(path, points):
        np.savetxt(path, np.random.default_rng(0).random((points, 3)), "%.6f")

    rows = []
    kinds = [("HDF5, {:,} clouds of 2048", array, ".h5", 57_440), ("folder, {:,} meshes", meshes, "", 1200)]
    for label, write, suffix, usual in [*kinds, ("text, {:,} points", text, ".xyz", 200_000)]:
        for size in (usual, 10 * usual):
            write(path := f"{size}{suffix}", size)
            (first, peak, _), (again, _, _) = (in_new_process(*BOSW, "inspect", path) for _ in range(2))
            rows.append([label.format(size), first, again, peak])
            if suffix:
                os.remove(path)
    print_table(["loading", "first time, seconds", "again", "process GB"], rows)


def main():
    if sys.argv[1:2] == ["--child"]:
        return globals()[sys.argv[2]](*sys.argv[3:])
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    usual = [loss, features, tools, scale, autoencoder, batches, validation, flow, commands, las]
    options, parts = parse_with_parts(parser, usual, [loading], help="loading writes 14 GB, so name it")
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("--device: torch finds no CUDA device. Use cpu.")
    torch.manual_seed(0)
    vectors = torch.backends.cpu.get_cpu_capability()
    print(
        f"torch {torch.__version__}, {torch.get_num_threads()} threads, "
        f"{device_name(torch.device(options.device))}, {vectors}\n"
    )
    with tempfile.TemporaryDirectory() as home:
        os.environ["BOSW_CACHE"] = home
        os.chdir(home)
        for part in parts:
            part(options.device)


if __name__ == "__main__":
    main()
