from enns_pipeline.registry.replication import assess_replication


def test_features_confirmed_in_two_cohorts_replicate(train_version, simulate_cohort, store):
    train_version(simulate_cohort(task="regression"), name="a")
    train_version(simulate_cohort(seed=1, task="regression", effects=(1, -1, 0, 1)), name="b")
    train_version(simulate_cohort(), name="other-target")
    result = assess_replication(store)
    table = result.table.set_index("feature")
    assert result.versions == {"a": 1, "b": 1}
    assert table["replicates"].to_dict() == {"g0": True, "g1": True, "g2": False, "g3": False}
    assert table["direction"][["g0", "g1"]].tolist() == ["same", "opposite"]
    assert table.at["g2", "cohorts"] == "a: confirmed; b: not selected"
    assert "2 features confirmed in two or more" in result.to_markdown()
    assert result.to_csv().startswith(b"target,feature,replicates")


def test_cohorts_with_same_samples_do_not_replicate(train_version, simulate_cohort, store):
    train_version(simulate_cohort(task="regression"), name="a")
    train_version(simulate_cohort(task="regression"), name="b")
    result = assess_replication(store)
    assert result.table["n_confirmed"].max() == 2
    assert not result.table["replicates"].any()
    assert "Cohorts a and b share 80 samples." in result.notes


def test_corrupt_cohort_is_reported_and_skipped(
    train_version, simulate_cohort, store, registry, corrupt_file
):
    train_version(simulate_cohort())
    train_version(simulate_cohort(), name="other")
    path = corrupt_file(registry.get_version().artifact.get_path("features.parquet"))
    skipped_note, summary_note = assess_replication(store).notes
    assert f"Cohort study was left out: {path} is damaged" in skipped_note
    assert "nothing can replicate yet" in summary_note
