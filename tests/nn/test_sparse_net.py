import numpy as np
import pytest

from enns_pipeline import EnnsError, SparseNetClassifier, SparseNetRegressor, simulate

EVEN = simulate.make_effect_problem("even", 0, n=500, p=6)
TRAIN, TEST = slice(250), slice(250, None)


def fitted(data=EVEN, **options):
    return SparseNetRegressor(**{"max_epochs": 200, **options}).fit(data.X[TRAIN], data.y[TRAIN])


@pytest.mark.parametrize("network", ["l1", "plain", "l1_loss", "dropout_bagging", "stagewise"])
def test_each_estimator_learns_what_a_line_cannot(network):
    assert fitted(network=network, method="paper").score(EVEN.X[TEST], EVEN.y[TEST]) > 0.6


def test_percentiles_set_zero_fraction_per_layer():
    layers = fitted(sparsity=(25, 75), max_epochs=5).layer_sparsity_
    assert layers == {"hidden 1": 0.25, "hidden 2": 0.75, "output": 0}


def test_a_larger_penalty_gives_more_zeros_but_the_penalty_in_the_loss_gives_none():
    light, heavy = (fitted(l1_penalty=penalty, n_networks=1).sparsity_ for penalty in (1e-4, 5e-3))
    assert 0 < light < heavy
    assert fitted(network="l1_loss", l1_penalty=5e-3, n_networks=1).sparsity_ == 0


def test_hidden_layers_are_used_only_where_held_out_rows_gain():
    assert not fitted().linear_
    linear = fitted(simulate.make_effect_problem("linear", 0, n=250, p=6))
    assert linear.linear_
    assert linear.layer_sparsity_ == {"hidden 1": 1, "hidden 2": 1, "output": 1, "linear path": 0}


def test_training_stops_early_on_noise():
    noise = simulate.make_effect_problem("null", 0, n=250, p=6)
    assert fitted(noise, network="plain", patience=5)._ensemble.epochs < 60


def test_class_weights_and_the_threshold_move_predictions_towards_the_rare_class():
    X, y = EVEN.X, np.where(EVEN.X[:, 0] + np.random.default_rng(0).normal(size=500) > 1.3, "rare", "common")

    def compute_rare_fraction(**options):
        return np.mean(SparseNetClassifier(max_epochs=5, **options).fit(X, y).predict(X) == "rare")

    assert compute_rare_fraction() < 0.05
    assert compute_rare_fraction(class_weight="balanced") > 0.25
    assert compute_rare_fraction(class_weight={"rare": 8}) > 0.25
    assert compute_rare_fraction(class_threshold=0.12) > 0.25
    with pytest.raises(EnnsError, match=r"names \['Rare'\], but the classes are \['common', 'rare'\]"):
        compute_rare_fraction(class_weight={"Rare": 2})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sparsity": (10, 20, 30)}, "one percentile, or 2"),
        ({"sparsity": 50, "l1_penalty": 0.1}, "leave one of them out"),
        ({"network": "l2"}, "network='l2': Input should be 'l1'"),
        ({"hidden_sizes": (8, 0)}, "hidden_sizes.*greater than 0"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(EnnsError, match=message):
        fitted(**options)
