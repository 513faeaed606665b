"""``enns example``: write example cohorts."""

from pathlib import Path

import click


@click.command()
@click.argument("names", nargs=-1, metavar="[NAME]...")
@click.option(
    "--folder",
    "output_directory",
    type=click.Path(file_okay=False, path_type=Path),
    help="Output directory. Default: $ENNS_DATA, or data.",
)
def example(names: tuple[str, ...], output_directory: Path | None) -> None:
    """Write the named example cohorts, or all of them.

    Each cohort.yaml gives the source or the simulated truth. Existing cohorts are not modified.
    The public cohorts need the 'examples' extra.

    \b
    ad_data            spinal-fluid proteins and cognitive impairment
    plasma             the tutorial's SomaScan file, in the vendor's format
    csf                most of ad_data, as a long table
    csf_later          the rest of it, to validate on
    lab_a              a quarter of ad_data with simulated shifts, to pool
    lab_b              the second quarter
    lab_c              the third quarter
    lab_d              the fourth quarter
    nonlinear          a square and a product, which a lasso misses (simulated)
    liver_cancer       survival
    trial              RNA-seq counts and a sample sheet (simulated)
    second_trial       its validation cohort (simulated)
    pd_speech          voice measures and Parkinson's disease
    permeability_qsar  chemical fingerprints and a continuous target
    """
    from ..examples import EXAMPLES, write_examples

    for name in names:
        if name not in EXAMPLES:
            raise click.UsageError(f"There is no example {name!r}. Choose from {', '.join(EXAMPLES)}.")
    write_examples(names or EXAMPLES, output_directory)
