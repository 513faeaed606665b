"""VCF, PLINK and BIOM readers, and the format registry."""

import gzip
import shutil
import subprocess
from importlib import import_module
from pathlib import Path

import biom
import h5py
import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed

from enns_pipeline import EnnsError
from enns_pipeline.io import limits
from enns_pipeline.io.formats import genotypes, registry

IDS = [f"s{number}" for number in range(1, 7)]
VCF_HEADER = (
    '##fileformat=VCFv4.2\n##contig=<ID=1>\n##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
    '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">\n'
    + "\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *IDS])
    + "\n"
)
VARIANTS = """\
1 10 rs1 A G . PASS . GT 0/0 0/1 1|1 ./. 1 0/.
1 20 . C T,G . PASS . GT 0/1 1/2 2/2 0/0 0/2 1/1
1 30 rs3 G A . PASS . GT:DS 0/0:0.25 0/1:1.25 1/1:1.75 0/1:. 0/0:0 0/0:0.5
""".replace(" ", "\t")


@pytest.fixture(autouse=True)
def _write_sample_sheet(isolated_working_directory):
    pd.DataFrame({"sample": IDS, "label": ["a", "b"] * 3}).to_csv("y.csv", index=False)


def test_registry_has_reader_or_advice_for_every_format():
    for file_format in (*registry.BINARY_FORMATS, *registry.TEXT_FORMATS, registry.CLS, registry.DELIMITED):
        module, function = file_format.reader.split(".")
        assert callable(getattr(import_module(f"enns_pipeline.io.formats.{module}"), function))
    assert all(file_format.advice for file_format in registry.UNSUPPORTED_FORMATS)


@pytest.mark.parametrize("name", ["a.vcf", "a.vcf.gz", "a.txt"])
def test_vcf_gives_dosage_per_alternative_allele(name, read_input):
    header = VCF_HEADER.replace("ID=DS", "ID=XX") if name == "a.txt" else VCF_HEADER
    content = (header + VARIANTS).encode()
    Path(name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    cohort = read_input(name, labels="y.csv")
    expected = {
        "rs1_G": [0, 1, 2, np.nan, 1, np.nan],
        "1:20:C_T": [1, 1, 0, 0, 0, 2],
        "1:20:C_G": [0, 1, 2, 0, 1, 0],
        "rs3_A": [0.25, 1.25, 1.75, 1, 0, 0.5],
    }
    pd.testing.assert_frame_equal(
        cohort.features, pd.DataFrame(expected, IDS, dtype=float), check_names=False
    )
    assert cohort.value_types[""].kind == "genotypes"


def test_truncated_vcf_is_rejected(read_input):
    Path("a.vcf").write_text(VCF_HEADER + VARIANTS[:-25])
    with pytest.raises(EnnsError, match=r"a\.vcf cannot be read"):
        read_input("a.vcf", labels="y.csv")


def test_oversized_vcf_is_rejected_before_parsing(read_input, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 600)
    monkeypatch.setattr(genotypes, "_SIZE_ESTIMATE_BYTES", 2000)
    monkeypatch.setattr(genotypes, "_compute_dosages", None)
    Path("a.vcf").write_text(VCF_HEADER + VARIANTS * 200)
    with pytest.raises(EnnsError, match=r"6 samples and at least \d+ variants"):
        read_input("a.vcf", labels="y.csv")


def test_bed_matches_equivalent_raw_file(read_input, check_json, monkeypatch):
    counts = np.array([[0, 1, 2, np.nan, 1, 0], [2, 2, 0, 1, 0, 1]]).T
    phenotypes = ["1", "2", "1", "2", "-9", "2"]
    names = {"fid": IDS, "iid": IDS, "pheno": phenotypes, "sid": ["rs1", "rs2"], "allele_1": ["A", "T"]}
    to_bed("a.bed", counts, names)
    raw = pd.DataFrame({"FID": IDS, "IID": IDS, "PAT": 0, "MAT": 0, "SEX": 1, "PHENOTYPE": phenotypes})
    raw.assign(rs1_A=counts[:, 0], rs2_T=counts[:, 1]).to_csv("b.raw", sep=" ", index=False, na_rep="NA")
    assert check_json("a.bed", "a.bim", "a.fam")["digest"] == read_input("b.raw", target=None).digest
    assert read_input("a.bed", labels="y.csv").value_types[""].kind == "genotypes"
    monkeypatch.setattr(limits, "MAX_CELLS", 11)
    with pytest.raises(EnnsError, match="6 samples and at least 2 variants"):
        read_input("a.bed")
    Path("a.bim").unlink()
    with pytest.raises(EnnsError, match=r"Put a\.bim and a\.fam beside it"):
        read_input("a.bed")


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
def test_pgen_is_readable_after_advised_conversion(read_input):
    Path("a.vcf").write_text(
        VCF_HEADER + "1 10 rs1 A G . PASS . GT 0/0 0/1 1/1 ./. 1/1 0/0\n".replace(" ", "\t")
    )
    plink2 = ["plink2", "--memory", "640", "--out", "a"]
    subprocess.run([*plink2, "--vcf", "a.vcf", "--make-pgen"], check=True, capture_output=True)
    with pytest.raises(EnnsError, match="plink2 --make-bed"):
        read_input("a.pgen", labels="y.csv")
    subprocess.run([*plink2, "--pfile", "a", "--make-bed"], check=True, capture_output=True)
    converted = read_input("a.bed", labels="y.csv").features
    np.testing.assert_array_equal(converted.loc[IDS, "rs1_G"], [0, 1, 2, np.nan, 2, 0])


@pytest.mark.parametrize("version", ["JSON", "HDF5"])
def test_biom_reads_sample_metadata_and_lineages(version, read_input, monkeypatch):
    counts = np.arange(18.0).reshape(3, 6) % 7
    lineages = [{"taxonomy": ["k__Bacteria", f"g__{genus}"]} for genus in "ABC"]
    table = biom.Table(counts, ["o1", "o2", "o3"], IDS, lineages, [{"label": label} for label in "ababab"])
    if version == "JSON":
        Path("a.biom").write_text(table.to_json("a test"))
    else:
        with h5py.File("a.biom", "w") as file:
            table.to_hdf5(file, "a test")
    cohort = read_input("a.biom")
    np.testing.assert_array_equal(cohort.features.loc[IDS, ["o1", "o2", "o3"]], counts.T)
    assert cohort.digest == read_input("a.biom", labels="y.csv").digest
    assert read_input("a.biom", feature_column=("taxonomy",)).features.columns[0] == "k__Bacteria;g__A"
    monkeypatch.setattr(limits, "MAX_CELLS", 17)
    with pytest.raises(EnnsError, match="3 rows and 6 columns; the limit"):
        read_input("a.biom")
