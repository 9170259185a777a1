"""Runs the commands and snippets that the pages show. Long jobs get flags that make them small."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, SMALL, blocks, bosw, my_file_of

from bosw_lightning.core.datasets.demo import demo_landscape
from bosw_lightning.core.io import write_cloud
from bosw_lightning.core.io.images import write_image

PAGES = [ROOT / "README.md", ROOT / "data/README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def made_small(words):
    if words[0] == "study":
        return [*words, "--quick", "--epochs=1"] if words[1] == "losses" else [*words, "--quick"]
    if words[0] == "train":
        config = words[words.index("--config") + 1] if "--config" in words else "own"
        return [*words, *SMALL[re.split(r"[_.]", config)[0]]]
    return words


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "(?:bash|python)")], ids=lambda page: page.name)
def test_the_examples_run(page, trained, clouds, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copytree(trained, "runs/first")
    shapes = [f"my_shapes/{'ab'[index % 2]}/{'test' if index < 2 else 'train'}/{index}" for index in range(10)]
    for name, cloud in zip(["a", "b", *shapes], np.load(clouds)):
        write_cloud(Path(f"{name}.ply"), cloud)
    shutil.copytree("my_shapes", "outputs")
    for dusk, name in enumerate(("photo.jpg", "style.jpg")):
        write_image(Path(name), demo_landscape(bool(dusk)))

    Path("my_file.py").write_text(my_file_of(page), encoding="utf-8")
    monkeypatch.syspath_prepend(".")
    exec("\n".join(blocks(page, "python")), {"__name__": "snippet"})
    for line in "".join(blocks(page, "bash")).replace("\\\n", "").splitlines():
        program, *words = shlex.split(re.sub(r"^python train\.py", "bosw train", line), comments=True)
        assert program == "bosw" and bosw(*made_small(words)).out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
