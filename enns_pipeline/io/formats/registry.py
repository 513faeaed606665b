"""Registry of file formats: how each is detected, and its reader or the advice if it is unsupported.

Readers are referenced by name, so that a command imports only the libraries that its file needs.
The comment above an entry names the library that parses it, or the source that it was checked against.
"""

from typing import NamedTuple


class FileFormat(NamedTuple):
    name: str
    #: The reader, as ``module.function`` in this package. It takes an ``InputFile`` and returns a ``Table``.
    reader: str = ""
    #: Space-separated file suffixes.
    suffixes: str = ""
    #: A regular expression for the leading bytes.
    signature: bytes | None = None
    #: For a suffix that text files also use, the leading bytes required for the suffix to count.
    suffix_signature: bytes = b""
    #: Whether the reader accepts a file with an outer layer of compression.
    may_be_compressed: bool = False
    #: Whether files of this format take precedence over rarer formats when a directory is scanned for
    #: matrices.
    is_common: bool = False
    #: Whether a file holds several tables, among which ``--sheet`` chooses.
    has_sheets: bool = False


EXCEL = FileFormat(
    "a workbook", "excel.read_excel", ".xlsx .xlsm .xlsb .ods", is_common=True, has_sheets=True
)
# Source: GSEA.ReadClsFile() in GSEA_R, and export.broad.cls() in metaGSEA for the order of classes.
CLS = FileFormat("a CLS file", "genepattern.read_cls", ".cls")
DELIMITED = FileFormat(
    "delimited text", "delimited.read_text_table", ".csv .tsv .tab .txt .dat", is_common=True
)

#: Detected by suffix, or by the leading bytes after decompression. The first match is used.
BINARY_FORMATS = (
    # Parsed by rdata. integer64 follows bit64's NA_INTEGER64.
    FileFormat("an R file", "r_files.read_r", ".rds .rda .rdata", may_be_compressed=True, has_sheets=True),
    # Parsed by pyarrow, as is Feather. The index follows the metadata that pandas writes.
    FileFormat("Parquet", "frames.read_parquet", ".parquet .pq", rb"PAR1\x15", is_common=True),
    FileFormat("Feather", "frames.read_feather", ".feather .arrow", rb"ARROW1", is_common=True),
    EXCEL,
    EXCEL._replace(suffixes=".xls", suffix_signature=rb"PK\x03\x04|\xd0\xcf\x11\xe0"),
    # Parsed by anndata, the format's reference implementation.
    FileFormat("AnnData", "h5ad.read_h5ad", ".h5ad", is_common=True, has_sheets=True),
    # Parsed by scipy.io. The undocumented version 7.3 follows "Storage Format" in hdf5storage.
    FileFormat("MATLAB", "matlab.read_mat", ".mat", is_common=True, has_sheets=True),
    # SPSS and SAS are parsed by ReadStat, and Stata by pandas.
    FileFormat("SPSS", "statistical.read_spss", ".sav .zsav"),
    FileFormat("Stata", "statistical.read_stata", ".dta"),
    FileFormat("SAS", "statistical.read_sas", ".sas7bdat .xpt"),
    # Parsed by biom-format, the format's reference implementation.
    FileFormat(
        "BIOM",
        "biom.read_biom",
        ".biom",
        rb"(?s)\s*\{.*Biological Observation",
        suffix_signature=rb"\x89HDF|\s*\{",
        may_be_compressed=True,
    ),
    # Source: the VCF 4.3 specification, "Fixed fields" and "Genotype fields".
    FileFormat(
        "VCF", "genotypes.read_vcf", ".vcf .bcf", rb"##fileformat=VCF|BCF\x02", may_be_compressed=True
    ),
    # Source: the output of plink2 --make-bed.
    FileFormat("PLINK", "genotypes.read_bed", ".bed", rb"\x6c\x1b\x01", suffix_signature=rb"\x6c\x1b\x01"),
)

#: Detected by the leading characters, regardless of suffix and encoding. Other text is ``DELIMITED``.
TEXT_FORMATS = (
    # Source: parse_gct.py in cmapPy.
    FileFormat("GCT", "genepattern.read_gct", ".gct", rb'"?#1\.[23]"?[\s,;]*\n"?\d', is_common=True),
    # Source: io/adat/file.py in SomaLogic's somadata.
    FileFormat("ADAT", "adat.read_adat", ".adat", rb"(!Checksum.*\n)?\^HEADER"),
    # Source: arff_stable.md in the Weka wiki.
    FileFormat("ARFF", "arff.read_arff", ".arff", rb"(?i)(\s*+%.*+)*+\s*@relation\b"),
    # Source: readRccFile() in NanoString's NanoStringNCTools.
    FileFormat("RCC", "rcc.read_rcc", "", rb"<Header>"),
    # Source: parseGSEMatrix() in GEOquery.
    FileFormat("a GEO series matrix", "geo.read_series", "", rb'\s*"?!(Series|Sample)_'),
    # Source: parseGDS() and parseGSE() in GEOquery.
    FileFormat("GEO SOFT", "soft.read_soft", ".soft", rb"\^(DATABASE|DATASET|SERIES|PLATFORM|SAMPLE) *="),
    # Source: tokenizer.py in the mwtab package.
    FileFormat("mwTab", "mwtab.read_mwtab", "", rb"\s*#METABOLOMICS WORKBENCH"),
    # Parsed by scikit-learn.
    FileFormat(
        "libsvm",
        "sparse.read_libsvm",
        ".libsvm .svm",
        rb"(#.*\n)*[-+]?[\d.eE+-]+[ \t]+(qid:\d+ +)?\d+:[-+.\d]",
    ),
    # Parsed by scipy.io.
    FileFormat("Matrix Market", "sparse.read_matrix_market", ".mtx", rb"(?i)%%matrixmarket"),
    FileFormat("a table of counts or genotypes", DELIMITED.reader, ".raw .counts .count"),
)

_CSV_ADVICE = "Export the table as CSV or Parquet"
_READS_ADVICE = "Count the reads with a tool such as STAR, salmon or featureCounts, and name its output"
_SPECTRA_ADVICE = "Quantify it with a tool such as MaxQuant, DIA-NN or MZmine, and name its table"


class UnsupportedFormat(NamedTuple):
    name: str
    suffixes: str
    signature: bytes | None
    advice: str


#: Detected so that they are not reported as corrupt. A suffix counts only for binary content.
UNSUPPORTED_FORMATS = (
    UnsupportedFormat(
        "a PLINK 2 or BGEN file",
        ".pgen .bgen",
        rb"\x6c\x1b[\x00-\x11]",
        "Convert it with 'plink2 --make-bed', and name the .bed file",
    ),
    UnsupportedFormat(
        "a file of reads",
        ".bam .cram",
        rb"BAM\x01|CRAM[\x01-\x04]|@HD\tVN|[@>].*\n[ACGTN]{20}",
        _READS_ADVICE,
    ),
    UnsupportedFormat(
        "an Affymetrix CEL file", ".cel", rb"\[CEL\]", "Summarise the arrays in R, and save the ExpressionSet"
    ),
    UnsupportedFormat(
        "an Illumina IDAT file", ".idat", None, "Summarise the arrays in R, and save the matrix"
    ),
    UnsupportedFormat(
        "a flow cytometry FCS file", ".fcs", rb"FCS\d\.\d ", "Export one row of summaries for each sample"
    ),
    UnsupportedFormat(
        "a file of spectra",
        ".raw .wiff .cdf",
        rb"(?s)<\?xml.{0,300}<(indexedmzML|mzML|mzXML)",
        _SPECTRA_ADVICE,
    ),
    UnsupportedFormat(
        "an mzTab file", "", rb"(COM\t.*\n|\s)*MTD\tmzTab", "Export its table of abundances as CSV"
    ),
    UnsupportedFormat(
        "a QIIME 2 artifact", ".qza", None, "Export it with 'qiime tools export', and name the .biom file"
    ),
    UnsupportedFormat(
        "an HDF5 file", ".h5 .hdf5 .loom .h5seurat .h5mu .gctx", rb"\x89HDF", "Convert it to .h5ad or CSV"
    ),
    UnsupportedFormat("a JSON file", "", rb'\s*(\[\s*)?\{\s*"', _CSV_ADVICE),
    UnsupportedFormat(
        "a Python pickle or NumPy file", ".pkl .pickle .joblib .npy .npz", rb"\x93NUMPY", _CSV_ADVICE
    ),
    UnsupportedFormat("an SQLite database", "", rb"SQLite format 3", _CSV_ADVICE),
    UnsupportedFormat(
        "an archive", ".tar .tgz .7z .rar", None, "Unpack it, and name the files or their directory"
    ),
    UnsupportedFormat("a document", ".pdf .docx .doc .numbers", rb"%PDF-", _CSV_ADVICE),
    UnsupportedFormat(
        "a file of R's qs or fst package", ".qs .qs2 .fst", None, "In R, save the table with saveRDS()"
    ),
    UnsupportedFormat("a file of JMP, Prism or SPSS Portable", ".jmp .prism .por", None, _CSV_ADVICE),
)


def get_matrix_suffixes(common: bool) -> list[str]:
    """Return the suffixes of the supported formats whose ``is_common`` equals ``common``."""
    formats = (
        file_format
        for file_format in (DELIMITED, *BINARY_FORMATS, *TEXT_FORMATS)
        if file_format.is_common == common
    )
    return [suffix for file_format in formats for suffix in file_format.suffixes.split()]
