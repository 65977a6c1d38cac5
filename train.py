"""Fit a model to a recording: `python train.py --help`. Installed, this is `rp-train`."""

from rp_torch.cli.train import main

if __name__ == "__main__":
    main()
