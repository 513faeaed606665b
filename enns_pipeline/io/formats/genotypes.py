"""Readers for VCF and PLINK .bed genotypes, as allele dosages.

As in PLINK's .raw files, a feature is named ``<variant>_<counted allele>``.
"""

import gzip
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from ...utils.exceptions import EnnsError
from ...utils.formatting import format_count
from ..limits import MAX_CELLS, MAX_ROWS_OR_COLUMNS, is_within_limits
from ..table import Table
from ..vendors.profiles import PLINK, MatchRule, VendorProfile
from .file_names import find_companion_files
from .frames import build_metadata_table
from .input_file import InputFile
from .optional_dependencies import import_optional

_VCF = VendorProfile(
    "VCF",
    shape="rows",
    value_kind="genotypes",
    # "*" is an overlapping deletion, which has its own record. The others denote any unlisted allele.
    non_analyte_rules=(MatchRule("placeholder alleles", r"\*|<\*>|<NON_REF>", "ALT"),),
)
#: The values of FT for a call that passed all filters, or to which none was applied.
_PASSING_FILTERS = ("PASS", ".", "")
_SIZE_ESTIMATE_BYTES = 2**25
#: A variant count estimated from the file's head must exceed the limit by this factor to be rejected.
_ESTIMATE_SAFETY_FACTOR = 1.5


def read_vcf(file: InputFile) -> Table:
    """Read a VCF or BCF file as one dosage feature per alternative allele."""
    cyvcf2 = import_optional("cyvcf2", file.name)
    # Silence htslib, which would print its own errors in addition to the EnnsError.
    cyvcf2.cyvcf2.set_htslib_log_level(0)
    variants = cyvcf2.VCF(str(file.path))
    try:
        ids = list(variants.samples)
        if not ids:
            raise EnnsError(f"{file.name} lists variants but no samples. Name a VCF with genotypes.")
        _check_limits(file.name, len(ids), int(_estimate_variant_count(file) / _ESTIMATE_SAFETY_FACTOR))
        names, rows, n_imputed, n_filtered, n_failed_calls = [], [], 0, 0, 0
        variant_metadata: dict[str, list[str]] = defaultdict(list)
        for variant in variants:
            # htslib parses a blank line as a record without alleles, whose REF is a null pointer.
            if not variant.ALT:
                continue
            variant_id = variant.ID or f"{variant.CHROM}:{variant.POS}:{variant.REF}"
            n_imputed += "DS" in variant.FORMAT
            n_filtered += variant.FILTER is not None
            allele_dosages = _compute_dosages(variant, len(ids))
            if "FT" in variant.FORMAT:
                is_failed = ~np.isin(variant.format("FT"), _PASSING_FILTERS)
                allele_dosages[:, is_failed] = np.nan
                n_failed_calls += int(is_failed.sum())
            for allele, dosages in zip(variant.ALT, allele_dosages, strict=False):
                names.append(f"{variant_id}_{allele}")
                rows.append(dosages)
                fields = {"CHROM": variant.CHROM, "POS": variant.POS, "REF": variant.REF, "ALT": allele}
                for key, value in fields.items():
                    variant_metadata[key].append(str(value))
            _check_limits(file.name, len(ids), len(rows))
    finally:
        variants.close()
    if not rows:
        raise EnnsError(f"{file.name} has no variant with an alternative allele. Name a VCF that has some.")
    origin = f"from DS in {format_count(n_imputed, 'variant')}, and else from GT" if n_imputed else "from GT"
    notes = [f"{file.name}: VCF, as the dosage of each alternative allele, {origin}."]
    if n_filtered:
        notes.append(f"Kept {format_count(n_filtered, 'variant')} whose FILTER is not PASS.")
    if n_failed_calls:
        notes.append(f"Read {format_count(n_failed_calls, 'call')} whose FT is not PASS as missing.")
    return Table(
        file.name,
        names,
        np.array(rows, dtype=np.float64).T,
        is_transposed=True,
        has_samples_in_rows=True,
        ids=ids,
        feature_sheet=build_metadata_table(file.name, variant_metadata, file.settings),
        vendor=_VCF,
        notes=tuple(notes),
    )


def read_bed(file: InputFile) -> Table:
    """Read a PLINK .bed file and its .bim and .fam companions as counts of the first allele."""
    companions = find_companion_files(file.path)
    if len(companions) < 2:
        raise EnnsError(
            f"{file.name} holds no names. Put {file.path.stem}.bim and {file.path.stem}.fam beside it."
        )
    bim, fam = companions
    bed_reader = import_optional("bed_reader", file.name)
    with fam.open("rb") as lines:
        n_samples = sum(1 for line in lines if line.strip())
    # The file has a 3-byte header, then 2 bits per sample for each variant.
    _check_limits(file.name, n_samples, (file.path.stat().st_size - 3) // max((n_samples + 3) // 4, 1))
    with bed_reader.open_bed(file.path, fam_location=fam, bim_location=bim, num_threads=1) as bed:
        ids = bed.iid.tolist()
        prefixes, positions = np.char.add(bed.chromosome, ":"), bed.bp_position.astype(str)
        locus_names = np.char.add(prefixes, positions)
        variants = np.where(bed.sid == ".", locus_names, bed.sid)
        pedigree = {"FID": bed.fid, "IID": bed.iid, "SEX": bed.sex, "PHENOTYPE": bed.pheno}
        columns = {name: [str(cell) for cell in cells] for name, cells in pedigree.items()}
        if len(set(ids)) < len(ids):
            ids = [f"{family}_{member}" for family, member in zip(columns["FID"], ids, strict=True)]
        return Table(
            file.name,
            [f"{variant}_{allele}" for variant, allele in zip(variants, bed.allele_1, strict=True)],
            bed.read(dtype="float64"),
            is_transposed=True,
            has_samples_in_rows=True,
            ids=ids,
            annotation=build_metadata_table(fam.name, columns, file.settings, ids),
            vendor=PLINK,
            notes=(f"{file.name}: PLINK, as the count of each variant's first allele in {bim.name}.",),
        )


def _compute_dosages(variant: Any, n_samples: int) -> np.ndarray:
    """Return one row of dosages per alternative allele, from DS or else GT. Partial calls are NaN."""
    n_alleles = len(variant.ALT)
    dosages = np.full((n_alleles, n_samples), np.nan, dtype=np.float32)
    if "GT" in variant.FORMAT:
        # The last column is the phase flag. -1 is a missing allele, and -2 pads a haploid call.
        calls = variant.genotype.array()[:, :-1]
        is_called = (calls != -1).all(axis=1)
        for allele in range(n_alleles):
            dosages[allele, is_called] = (calls[is_called] == allele + 1).sum(axis=1)
    if "DS" in variant.FORMAT:
        ds_field = variant.format("DS")
        if ds_field.dtype.kind == "U":
            # cyvcf2 returns a field that the header does not declare as text.
            ds_field = pd.to_numeric(ds_field, errors="coerce")
        imputed = np.asarray(ds_field, dtype=np.float32).reshape(n_samples, -1).T
        if len(imputed) == n_alleles:
            dosages = np.where(imputed >= 0, imputed, dosages)
    return dosages


def _estimate_variant_count(file: InputFile) -> float:
    """Extrapolate the variant count from the file's head, to reject large files early. Return 0 for BCF."""
    with file.path.open("rb") as stream:
        is_gzipped = stream.read(2) == b"\x1f\x8b"
        stream.seek(0)
        head = (gzip.GzipFile(fileobj=stream) if is_gzipped else stream).read(_SIZE_ESTIMATE_BYTES)
        read_fraction = stream.tell() / file.path.stat().st_size
    return 0 if head.startswith(b"BCF") else (head.count(b"\n") - head.count(b"\n#") - 1) / read_fraction


def _check_limits(source: str, n_samples: int, n_variants: int) -> None:
    if not is_within_limits(n_samples, n_variants):
        raise EnnsError(
            f"{source} has {n_samples:,} samples and at least {n_variants:,} variants; the limit is "
            f"{MAX_ROWS_OR_COLUMNS:,} variants and {MAX_CELLS:,} genotypes. Keep fewer variants, chosen "
            "without the label, as plink2's --maf and --indep-pairwise do."
        )
