"""A job's recording, divided into training, validation and test patterns."""

import logging
from contextlib import chdir
from typing import NamedTuple

from rp_torch.checks import check_count, check_probability
from rp_torch.cli.train.config import Config, naming_keys, target
from rp_torch.cli.train.folder import launch_folder
from rp_torch.data import Raster


class Split(NamedTuple):
    train: Raster
    validation: Raster | None
    test: Raster

    @property
    def held_out(self) -> Raster:
        """The patterns to monitor in a fit: the validation patterns, or else the test patterns."""
        return self.test if self.validation is None else self.validation


def load_split(config: Config) -> Split:
    """The validation patterns come out of the training patterns, so the test stays the same."""
    options = dict(config["split"])
    check_count("split.seed", options["seed"], minimum=0)
    if (fraction := options.pop("validation_fraction", None)) is not None:
        check_probability("split.validation_fraction", fraction)
    with naming_keys(config, "dataset"), chdir(launch_folder()):
        raster = target(config["dataset"])()
    if not raster.origin:  # a reader has said what it read
        logging.getLogger("rp_torch").info("%s", raster)
    with naming_keys(config, "split"):
        train, test = raster.split(**options)
        if fraction is None:
            return Split(train, None, test)
        train, validation = train.split(**options | {"test_fraction": fraction})
        return Split(train, validation, test)
