"""The papers' figures, one experiment a file.

An experiment is a function `run(*, seed, ...) -> Result`, or `run(train, test, *, seed, ...)` if
it uses the configured data set. Its settings are in `conf/experiment/NAME.yaml`, and
`python train.py experiment=NAME` runs it.
"""

from rp_torch.experiments.result import Result

__all__ = ["Result"]
