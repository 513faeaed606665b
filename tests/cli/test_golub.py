"""Training and external validation on the Golub leukemia data."""

import json


def test_golub_model_predicts_unprocessed_test_file(public_data_directory, workspace):
    """The training values are clipped to 20-16,000. The test file has negative and far larger ones."""
    golub = public_data_directory / "golub"
    # These flags only shorten the evaluation: the model is the default one.
    workspace.run(golub / "all_aml_train.gct", "--folds", 2, "--baselines", "none", "--panel-sizes", "none")
    result = workspace.invoke_cli("validate", "all_aml_train", golub / "all_aml_test.gct", "--json")
    assert json.loads(result.stdout)["metrics"]["accuracy"] >= 0.91
