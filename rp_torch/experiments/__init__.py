"""The papers' figures: a folder for each paper, and a file for each experiment.

An experiment is a function `run(*, seed, ...) -> Result`, or `run(train, test, *, seed, ...)` if
it uses the configured data set. Its settings are in `conf/experiment/NAME.yaml`, and
`python train.py experiment=NAME` runs it. Configs name it `rp_torch.experiments.NAME.run`,
whichever folder it is in.
"""

import importlib
import pkgutil
import sys

from rp_torch.experiments.result import Result

__all__ = ["Result"]

for _found in pkgutil.walk_packages(__path__, f"{__name__}."):
    if hasattr(_module := importlib.import_module(_found.name), "run"):
        _name = _found.name.rpartition(".")[2]
        globals()[_name] = sys.modules[f"{__name__}.{_name}"] = _module
