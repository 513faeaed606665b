"""Sample quality control: bad samples and blocks of missing values."""

from collections.abc import Iterator

from ..io.cohort import Cohort
from ..preprocessing.measurements import Measurements
from ..stats.associations.design import AssociationDesign
from ..stats.associations.detection import DetectionResult
from ..utils.formatting import format_count, format_list, quote_name
from .suggested_flags import format_drop_samples_flags

MAX_REPORTED_SAMPLES = 10


def check_bad_samples(cohort: Cohort, measurements: Measurements) -> Iterator[str]:
    """Yield a warning that lists the preprocessor's bad samples and says how they are treated."""
    ids, diagnoses = cohort.features.index, measurements.preprocessor.bad_samples_
    if not diagnoses:
        return
    examples = [
        f"{quote_name(ids[row])} {diagnosis}"
        for row, diagnosis in list(diagnoses.items())[:MAX_REPORTED_SAMPLES]
    ]
    if len(diagnoses) > MAX_REPORTED_SAMPLES:
        examples.append(f"and {len(diagnoses) - MAX_REPORTED_SAMPLES:,} more")
    flags = format_drop_samples_flags(cohort, [ids[row] for row in diagnoses])
    if len(measurements.values) < len(ids):
        advice = (
            "Tests and fits leave such samples out, but held-out scores still count them. Pass "
            f"--keep-bad-samples to learn from them, or {flags} to remove them altogether."
        )
    else:
        advice = f"They are used like the others. Pass {flags} to remove them."
    yield f"Found {format_count(len(diagnoses), 'bad sample')}: {'; '.join(examples)}. {advice}"


def check_missing_blocks(measurements: Measurements) -> Iterator[str]:
    """Yield a warning if a block of features is missing in the same samples."""
    values = measurements.values
    missing = values.isna().to_numpy() & ~values.columns.isin(measurements.preprocessor.covariates)
    # The cohort's notes already report samples that are absent from one of several matrices.
    missing &= ~measurements.preprocessor.get_absent_matrix_mask(measurements.raw)
    if not missing.any():
        return
    in_block = DetectionResult.from_missing_mask(
        missing, AssociationDesign.from_outcome(measurements.outcome, measurements.covariates)
    ).in_block
    if in_block.any():
        affected_ids = values.index[missing[:, in_block].mean(axis=1) > missing[:, in_block].mean()]
        yield (
            f"Values are missing together in {format_count(int(in_block.sum()), 'feature')} "
            f"({format_list(values.columns[in_block], 3)}), mostly in "
            f"{format_count(len(affected_ids), 'sample')} ({format_list(affected_ids, 3)}). Missingness that "
            "affects whole samples or a batch is not specific to one feature, so it is not counted as "
            "evidence, though a model may still identify those samples by it. Check how they were run."
        )
