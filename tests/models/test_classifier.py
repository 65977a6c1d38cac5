import copy
import pickle

import numpy as np
import pytest
import torch

import rp_torch as rp

RATES = np.array([[0.4] * 4 + [0.1] * 4, [0.1] * 4 + [0.4] * 4, [0.25] * 8])
NAMES = np.array(["left", "right", "vorwärts"])
N_TRIALS, N_BINS = [100, 60, 40], [20, 20, 50]


def reaches(seed=0):
    kinds = np.repeat(np.arange(3), N_TRIALS)
    trials = np.repeat(np.arange(200), np.take(N_BINS, kinds))
    patterns = np.random.default_rng(seed).random((len(trials), 8)) < RATES[kinds[trials]]
    return rp.Raster(patterns, trials=500 - trials, labels=NAMES[kinds[trials]], bin_size=0.02)


@pytest.fixture(scope="module", params=["gradient", "echo"])
def classifier(request):
    model = rp.RPClassifier(8, 3, 100, indegree=3, seed=0)
    assert rp.fit(model, reaches(), rule=request.param, seed=0, progress=False).converged
    return model


def test_posteriors_are_near_those_of_the_true_model(classifier):
    x = reaches(1).patterns
    joint = np.where(x[:, None], RATES, 1 - RATES).prod(-1) * np.multiply(N_TRIALS, N_BINS)
    error = classifier(x).softmax(-1).numpy() - joint / joint.sum(1, keepdims=True)
    assert np.abs(error).mean() < 0.04
    assert classifier.classes == tuple(NAMES)


def test_logits_are_a_normalized_joint_distribution(classifier):
    everything = torch.cartesian_prod(*[torch.arange(2)] * 8)
    shares = classifier(everything).exp().sum(0)
    np.testing.assert_allclose(shares, np.array([2000, 1200, 2000]) / 5200, rtol=1e-5)
    assert classifier(everything[0]).shape == (3,)
    assert classifier(everything.reshape(4, 64, 8).numpy()).shape == (4, 64, 3)


def test_a_trial_counts_its_prior_once(classifier):
    test = reaches(1)
    logits = classifier.trial_logits(test)
    x = test.patterns[:20]  # the trial with the largest number
    evidence = torch.stack([circuit.log_prob(x).sum() for circuit in classifier.circuits])
    torch.testing.assert_close(logits[-1], evidence + torch.tensor([0.5, 0.3, 0.2]).log())
    torch.testing.assert_close(classifier.trial_logits(x[None]), logits[-1:])
    truth = test.labels[np.unique(test.trials, return_index=True)[1]]
    assert (NAMES[logits.argmax(1)] == truth).mean() > 0.95
    with pytest.raises(ValueError, match="no trials"):
        classifier.trial_logits(rp.Raster(x))
    with pytest.raises(ValueError, match="single pattern"):
        classifier.trial_logits(x[0])


def test_every_kind_of_copy_keeps_logits_labels_and_one_projection_layer(classifier, tmp_path):
    rp.save(classifier, tmp_path / "model.pt")
    filled = rp.RPClassifier(8, 3, 100, seed=1)
    filled.load_state_dict(classifier.state_dict())
    loaded, test = rp.load(tmp_path / "model.pt"), reaches(1)
    assert loaded.bin_size == 0.02
    for other in (loaded, filled, pickle.loads(pickle.dumps(classifier)).double()):
        torch.testing.assert_close(other.trial_logits(test).float(), classifier.trial_logits(test))
        assert other.classes == classifier.classes
        assert all(circuit.projection is other.projection for circuit in other.circuits)


def test_a_missing_or_stale_normalizer_is_refused(classifier):
    with pytest.raises(RuntimeError, match="not normalized"):
        rp.RPClassifier(8, 3, 50, seed=0)(torch.zeros(8))
    changed = copy.deepcopy(classifier)
    changed.circuits[1].readout.weight.data[0] += 1
    with pytest.raises(RuntimeError, match="'right' changed"):
        changed(torch.zeros(8))
    rp.normalize(changed.circuits[1])
    assert changed(torch.zeros(8)).isfinite().all()
    changed.threshold.theta += 1
    with pytest.raises(RuntimeError, match="'left' changed"):
        changed.trial_logits(torch.zeros(2, 8))


@pytest.mark.parametrize(
    ("labels", "match"),
    [
        (None, "needs labels"),
        ([0, 2, 2, 0], "Class 1 has no patterns"),
        ([1, 3, 3, 1], "Class 2 has no patterns"),
        (["a", "b", "a", "a"], "no patterns.*'a', 'b'"),
        ([0, 1, 2, 3], "n_classes=4"),
    ],
)
def test_labels_that_do_not_fit_are_refused(labels, match):
    with pytest.raises(ValueError, match=match):
        rp.fit(rp.RPClassifier(8, 3, 50, seed=0), rp.Raster(np.eye(4, 8), labels=labels))


def test_one_class_is_refused():
    with pytest.raises(ValueError, match="n_classes"):
        rp.RPClassifier(8, 1)
