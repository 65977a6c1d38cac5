import lightning
import pytest

import rp_torch as rp


@pytest.fixture(scope="session")
def rasters():
    """Too many neurons to enumerate, so that fits run on chains."""
    return rp.data.synthetic(n_neurons=22, n_patterns=2000, seed=0).split(seed=0)


@pytest.fixture
def make_trainer(tmp_path):
    def make(*callbacks, **settings):
        defaults = {
            "accelerator": "cpu",
            "max_epochs": -1,
            "logger": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "default_root_dir": tmp_path,
        }
        return lightning.Trainer(callbacks=list(callbacks), **defaults | settings)

    return make
