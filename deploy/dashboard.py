"""Saves a ready dashboard in your W&B project: python deploy/dashboard.py ENTITY [PROJECT]

It needs `pip install ".[dashboard]"` and `wandb login`.
"""

import argparse
import sys

import wandb
import wandb_workspaces.reports.v2 as reports
import wandb_workspaces.workspaces as workspaces

STEP = "trainer/global_step"


def curves(*metrics: str, log: bool = False) -> list:
    return [reports.LinePlot(title=metric, x=STEP, y=[metric], log_y=log) for metric in metrics]


def objects(*keys: str) -> list:
    return [reports.MediaBrowser(title=key, media_keys=[key]) for key in keys]


def build(entity: str, project: str) -> workspaces.Workspace:
    sections = {
        "Training": curves("train/loss", "val/sw2", "val/w2", "val/emd", "val/chamfer", log=True),
        "Flow": curves("flow/w2_squared", "flow/sw2", log=True),
        "Selector": curves("selector/seconds", "selector/slices") + objects("selector/directions"),
        "Shapes": objects("clouds/input", "clouds/reconstruction"),
        "Speed": curves("speed/clouds_per_second"),
    }
    return workspaces.Workspace(
        entity=entity,
        project=project,
        name="bosw-lightning",
        sections=[workspaces.Section(name=name, panels=panels, is_open=True) for name, panels in sections.items()],
        settings=workspaces.WorkspaceSettings(x_axis=STEP),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("entity")
    parser.add_argument("project", nargs="?", default="bosw-lightning")
    options = parser.parse_args()
    if not wandb.login(prompt=False, verify=False):
        sys.exit("error: you are not logged in to W&B. Run `wandb login`.")
    print(build(options.entity, options.project).save().url)
