"""The packages are found. The shipped configs lie beside them in a checkout, and inside them in a wheel."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["bosw_lightning*"]), "bosw_lightning.configs"],
    package_dir={"bosw_lightning": "bosw_lightning", "bosw_lightning.configs": "configs"},
)
