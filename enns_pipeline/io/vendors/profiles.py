"""Vendor profiles: how each tool's export is detected, and its sample, feature and value columns.

Column name patterns ignore case and punctuation. ``*`` matches any text, and ``|`` separates alternatives in
order of preference. A "Source" comment names the specification or parser that an entry was checked against.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Literal, NamedTuple

from ...config.inputs import ValueKind

MAX_LONG_TABLE_COLUMNS = 200
_PUNCTUATION = re.compile(r"[\W_]+")


class MatchRule(NamedTuple):
    """A rule that matches samples or features by their name, or by their value in ``column``."""

    description: str
    pattern: str
    column: str | None = None
    #: If set, the rule matches values of ``column`` above this, and ``pattern`` is ignored.
    threshold: float | None = None
    #: A column whose presence disables this rule.
    overriding_column: str = ""


@dataclass(frozen=True)
class VendorProfile:
    """The signature and conventions of one tool's export."""

    name: str
    #: Patterns that the header and the first column, respectively, must match.
    required_columns: tuple[str, ...] = ()
    required_row_names: tuple[str, ...] = ()
    #: "rows" and "columns" give the sample axis of a matrix. A "link" table maps samples to patients.
    shape: Literal["rows", "columns", "long", "per-sample", "link"] = "columns"
    #: A file name glob, used to find files in a directory and to detect exports without distinctive columns.
    file_pattern: str = ""
    #: The first cell of the header, if other rows also resemble a header.
    header_first_cell: str = ""
    #: The column names, if the export has no header.
    column_names: tuple[str, ...] = ()
    sample_column: str = ""
    #: The columns of feature ids and of display names; ``+`` concatenates two columns. With samples in
    #: columns, display names replace only numeric ids.
    feature_column: str = ""
    display_name_column: str = ""
    #: The value column or, in a matrix, the blocks of sample columns with ``*`` for the sample id.
    value_columns: str = ""
    #: The value type, and whether a missing value means "not detected".
    value_kind: ValueKind | None = None
    omits_undetected: bool = False
    #: Whether repeated rows of a sample are technical replicates from separate wells.
    has_replicates: bool = False
    #: Matches the reference features used for normalization.
    housekeeping: MatchRule | None = None
    #: Feature metadata columns that occur among the sample columns.
    annotation_columns: str = ""
    target: str | None = None
    #: Columns in which -9 is missing, as is 0 if the other values are 1 and 2.
    missing_code_columns: str = ""
    non_analyte_rules: tuple[MatchRule, ...] = ()
    non_sample_rules: tuple[MatchRule, ...] = ()
    #: Match the rows of a long table whose measurement is invalid, and so missing.
    invalid_row_rules: tuple[MatchRule, ...] = ()
    #: Matches the study samples that failed the vendor's quality control.
    failed_qc_rule: MatchRule | None = None
    #: The control probe whose count, times the factor in ``name|factor``, is that feature's background.
    background_probe: str = ""


def match_names(pattern: str, names: Sequence[str]) -> list[int]:
    """Return the indices of the ``names`` that match ``pattern``, ordered by alternative."""
    normalized_names = list(map(_normalize_name, names)) if pattern else []
    indices = (
        index
        for regex in _compile_pattern(pattern)
        for index, name in enumerate(normalized_names)
        if regex.fullmatch(name)
    )
    return list(dict.fromkeys(indices))


@lru_cache(maxsize=4096)
def _normalize_name(name: str) -> str:
    return _PUNCTUATION.sub("", name).casefold()


@cache
def _compile_pattern(pattern: str) -> list[re.Pattern[str]]:
    alternatives = (alternative.casefold().split("*") for alternative in pattern.split("|"))
    return [
        re.compile(".*".join(_PUNCTUATION.sub("", literal) for literal in literals))
        for literals in alternatives
    ]


def _make_q_value_rules(threshold: float, *columns: str) -> tuple[MatchRule, ...]:
    return tuple(
        MatchRule(f"identified at a {column} above {threshold}", "", column, threshold) for column in columns
    )


_TRUE_PATTERN = r"\+|(?i:true|yes)|1"

#: Generic names of the feature id column.
FEATURE_COLUMNS = (
    "feature|feature id|feature name|variable|analyte|assay|hugo symbol|gene symbol|symbol|gene name|gene"
    "|gene id|genes|protein|protein id|protein name|protein group|proteins|peptide|peptide sequence"
    "|metabolite|metabolite name|compound|compound name|molecule|molecule name|lipid|taxon|otu|otu id|asv"
    "|probe|probe id|transcript|transcript id|mirna|marker|biomarker|cytokine|snp|target name|parameter"
    "|id ref|detector|detector name|assay name"
)
#: Generic names of the value column.
VALUE_COLUMNS = (
    "value|values|count|counts|expression|expr|intensity|abundance|quantity"
    # Calculated concentrations come first: if both exist, the plain one is the standards' nominal value.
    "|calc concentration|calculated concentration|obs conc|final conc|concentration|conc"
    "|tpm|fpkm|cpm|area|peak area|signal|measurement|level|ct|cq|crt|ct value"
    "|*intensity|*intensities|*abundance|*expression|*counts"
)
#: Generic names of columns that distinguish the samples of one subject.
OCCASION_COLUMNS = (
    "*time*|visit*|day*|week*|month*|year*|session|replicate|rep|dose|period|treatment|condition|tissue"
)
#: Some instruments write the last letter in Cyrillic.
CT_COLUMNS = "Ct|Cq|Crt|Ct value|C\u0442"

#: Value column or block names that imply a value type, regardless of the vendor.
VALUE_COLUMN_KINDS: tuple[tuple[str, ValueKind], ...] = (
    ("* Spectral Count|Reporter intensity count|MS/MS count", "counts"),
    ("Ratio H/L|Ratio H/L normalized", "ratios"),
    (f"{CT_COLUMNS}|Ct mean|Cq mean", "ct"),
    ("TPM|tpm_unstranded|reads_per_million*", "abundances"),
    ("NPX", "logged"),
)

#: Titles of the tables or sheets that contain an instrument's results, in order of preference.
RESULT_TABLES = (
    "Result|Results|Concentration|Concentrations|Obs Conc|Net MFI|Median|Avg Net MFI"
    "|OrigScale*|Peak Area Data|Data Export"
)
#: Raw data sheets. If one is present, the results sheet is selected regardless of its size.
INSTRUMENT_TABLES = "Amplification Data|Multicomponent*|Melt Curve*|Sample Setup"

#: Name-based non-analyte rules that apply to every table.
NON_ANALYTE_RULES = (
    MatchRule("decoys", r"(REV__|DECOY_|rev_(sp|tr)\|).+"),
    MatchRule("contaminants", r"(CON__|contam_|cRAP-).+|Cont_[A-Z]\d\w{4}.*"),
    MatchRule("spike-in controls", r"ERCC[-._]\d{5}|(POS|NEG)_[A-H](\([\d.]+\))?"),
    MatchRule(
        "summaries of the alignment",
        r"(__)?(no_feature|too_low_aQual|not_aligned|alignment_not_unique)|__ambiguous"
        r"|N_(unmapped|multimapping|noFeature|ambiguous)",
    ),
    MatchRule("unassigned reads", r"(UNMAPPED|UNINTEGRATED|UNGROUPED|READS_UNMAPPED)(\|.*)?"),
    MatchRule(
        "QC and instrument records",
        r"(?i:qc[ _.](warning|flag|status|pass)|(injection|run)[ _.]?order)(\.\d+)?",
    ),
)

_OLINK_CONTROLS = MatchRule(
    "control assays", r"(?i:(inc(ubation)?|det(ection)?|ext(ension)?|amp(lification)?) (ctrl|control).*)"
)
_OLINK_CONTROL_SAMPLES = (
    r"(?i:control[ _]?sample.*|(neg(ative)?|plate)[ _]?(ctrl|control).*|ipc([ _-]?\d.*)?)"
)
_NANOSTRING_CONTROLS = (
    MatchRule(
        "control probes",
        r"(?i:positive|negative|ligation|spike ?in|binding|purification).*",
        "Code Class|Class Name",
    ),
)
_NANOSTRING_HOUSEKEEPING = MatchRule("housekeeping genes", r"(?i:housekeeping).*", "Code Class|Class Name")
_DECOY_RULE = MatchRule("decoys", _TRUE_PATTERN, "Reverse|Decoy|EG.IsDecoy")
_CONTAMINANT_RULE = MatchRule("contaminants", _TRUE_PATTERN, "Potential contaminant|Contaminant")

_QPCR_SAMPLE = "Sample Name|Sample ID|Sample"
_QPCR_TARGET = "Target Name|Target|Detector Name|Detector|Assay Name|Assay|Gene Name|Gene"

SILAC_RATIOS = "Ratio H/L normalized *|"

PLINK = VendorProfile(
    # Source: the output of plink2 --export A and --make-bed.
    "PLINK",
    ("FID", "IID", "PAT|PHENO*"),
    shape="rows",
    sample_column="IID",
    target="PHENOTYPE",
    missing_code_columns="PHENO*|SEX",
    non_analyte_rules=(MatchRule("the pedigree", r"FID|IID|PAT|MAT|SEX|PHENOTYPE"),),
    value_kind="genotypes",
)

#: The first matching profile is used.
VENDOR_PROFILES = (
    VendorProfile(
        # Source: clean_npx() in Olink's OlinkAnalyze.
        "Olink",
        ("SampleID", "OlinkID|Assay", "NPX|Quantified_value"),
        shape="long",
        sample_column="SampleID",
        feature_column="OlinkID|Assay",
        display_name_column="Assay",
        value_columns="NPX|Quantified_value",
        non_analyte_rules=(
            MatchRule("control assays", r".*_ctrl", "AssayType"),
            _OLINK_CONTROLS._replace(column="Assay"),
        ),
        non_sample_rules=(
            MatchRule("controls", r"(?i:.*control|calibrator)", "SampleType"),
            MatchRule("controls", _OLINK_CONTROL_SAMPLES, "SampleID", overriding_column="SampleType"),
        ),
        invalid_row_rules=(MatchRule("failures of sample QC", r"(?i:fail.*)", "SampleQC|QC_Warning"),),
    ),
    VendorProfile(
        # Source: read_npx_wide() and olink_wide_rename_npxs in Olink's OlinkAnalyze.
        "Olink",
        required_row_names=("Assay", "OlinkID|Uniprot ID"),
        shape="rows",
        header_first_cell="Assay",
        sample_column="Assay",
        non_analyte_rules=(
            MatchRule("QC and instrument records", r"(?i:qc[ _].*|plate ?id)"),
            _OLINK_CONTROLS,
        ),
        non_sample_rules=(
            MatchRule(
                "assay metadata",
                r"(?i:olink ?id|uniprot( id)?|unit|(.* |max|plate)?(lod|[lu]loq)( .*)?|missing data.*"
                r"|normali[sz]ation|assay warning|lowest quantifiable level)",
            ),
            MatchRule("controls", _OLINK_CONTROL_SAMPLES),
        ),
    ),
    VendorProfile(
        # Source: for tasks and omitted wells, the ABI importer of the R package RDML.
        "qPCR",
        ("Well|Well Position|Pos|Position|Address", _QPCR_SAMPLE, _QPCR_TARGET, CT_COLUMNS),
        shape="long",
        sample_column=_QPCR_SAMPLE,
        feature_column=_QPCR_TARGET,
        value_columns=CT_COLUMNS,
        value_kind="ct",
        has_replicates=True,
        housekeeping=MatchRule("endogenous controls", r"(?i:endo.*)", "Assay Type|Task|Type"),
        non_sample_rules=(
            MatchRule("omitted wells", _TRUE_PATTERN, "Omit|Omitted"),
            MatchRule(
                "controls and standards", r"(?i:(ntc|nrt|standard|std|(neg|pos) ctrl)[-\d]*)", "Task|Content"
            ),
        ),
    ),
    VendorProfile(
        # Source: preProcessAdat() in SomaLogic's SomaDataIO.
        "SomaScan",
        ("SeqId|HybControlNormScale", "SampleId|SampleType"),
        shape="rows",
        sample_column="SampleId",
        display_name_column="Target",
        non_analyte_rules=(
            MatchRule(
                "QC and instrument records",
                r"(HybControl)?NormScale.*|ANMLFractionUsed.*|Subarray|RowCheck|Plate(Position|RunDate)",
            ),
            MatchRule("non-human reagents", r"(?i:(?!(human|homo sapiens)$).+)", "Organism"),
            MatchRule("control or deprecated reagents", r"(?i:(?!protein$).+)", "Type"),
            MatchRule("reagents for internal use", r"Internal Use Only.*", "TargetFullName"),
        ),
        failed_qc_rule=MatchRule("a normalization scale factor out of range", r"(?i:flag|fail)", "RowCheck"),
        value_kind="intensities",
    ),
    VendorProfile(
        # Source: for the sample and protein columns, clean_Spectronaut.R in MSstatsConvert.
        "Spectronaut",
        ("R.FileName|R.Label", "PG.ProteinGroups|PG.ProteinAccessions|PG.Genes"),
        shape="long",
        sample_column="R.FileName|R.Label",
        feature_column="PG.ProteinGroups|PG.ProteinAccessions|PG.Genes",
        display_name_column="PG.Genes",
        value_columns="PG.Quantity|PG.MS2Quantity|PG.MS1Quantity",
        non_analyte_rules=(_DECOY_RULE,),
        value_kind="intensities",
        omits_undetected=True,
    ),
    VendorProfile(
        # Source: spectronaut_loader.py in AlphaPeptStats.
        "Spectronaut",
        ("PG.ProteinGroups|PG.ProteinAccessions|PG.Genes",),
        value_columns="*.PG.Quantity|*.PG.MS2Quantity|*.PG.MS1Quantity|*.PG.IBAQ",
        value_kind="intensities",
        omits_undetected=True,
    ),
    VendorProfile(
        # Source: the README of DIA-NN 1.9, "Matrices", "Match-between-runs" and "Main output reference".
        "DIA-NN",
        ("Run|File.Name", "Protein.Group", "PG.*|Precursor.*"),
        shape="long",
        sample_column="Run|File.Name",
        feature_column="Protein.Group",
        display_name_column="Genes",
        value_columns="PG.MaxLFQ|PG.Normalised|PG.Quantity",
        non_analyte_rules=(
            _DECOY_RULE,
            # The Lib columns apply with match-between-runs and the Global ones without. A report does not
            # record which was used.
            *_make_q_value_rules(0.01, "Global.PG.Q.Value", "Lib.PG.Q.Value"),
        ),
        invalid_row_rules=(
            *_make_q_value_rules(0.01, "Q.Value", "Global.Q.Value", "Lib.Q.Value"),
            *_make_q_value_rules(0.05, "PG.Q.Value"),
        ),
        value_kind="intensities",
        omits_undetected=True,
    ),
    VendorProfile(
        # Source: the README of DIA-NN 1.9, "Matrices".
        "DIA-NN",
        ("Protein.Group", "Protein.Names", "Genes"),
        feature_column="Precursor.Id|Protein.Group",
        annotation_columns="N.Sequences|N.Proteotypic.Sequences|Proteotypic|Precursor.Charge",
        value_kind="intensities",
        omits_undetected=True,
    ),
    VendorProfile(
        # Source: "Output tables" in the Cox lab's documentation.
        "MaxQuant",
        (
            "Protein IDs|Majority protein IDs|Proteins",
            "Reverse|Potential contaminant|Only identified by site|LFQ intensity *|Intensity *|iBAQ *",
        ),
        value_columns=f"{SILAC_RATIOS}LFQ intensity *|Reporter intensity corrected *|Intensity *|iBAQ *"
        "|Reporter intensity *|Reporter intensity count *",
        annotation_columns="iBAQ peptides",
        non_analyte_rules=(
            _DECOY_RULE,
            _CONTAMINANT_RULE,
            MatchRule("identified only by a modified site", _TRUE_PATTERN, "Only identified by site"),
        ),
        value_kind="intensities",
        omits_undetected=True,
    ),
    VendorProfile(
        # Source: FragPipe's docs/tutorial_fragpipe_outputs.md.
        "FragPipe",
        ("Protein ID", "Protein Length|Protein Probability|Peptide Sequence|Charge States"),
        feature_column="Modified Sequence|Peptide Sequence|Sequence|Protein|Protein ID",
        value_columns="* MaxLFQ Intensity|* Razor Intensity|* Intensity|* Total Intensity|* Unique Intensity"
        "|* MaxLFQ Total Intensity|* MaxLFQ Unique Intensity|* Spectral Count|* Razor Spectral Count"
        "|* Total Spectral Count|* Unique Spectral Count",
        annotation_columns="Combined *|Summarized *",
        value_kind="intensities",
        omits_undetected=True,
    ),
    VendorProfile(
        # Source: for master proteins, the Proteome Discoverer 3.1 User Guide.
        "Proteome Discoverer",
        ("Accession", "Abundance F*|Abundances Normalized F*"),
        feature_column="Accession",
        value_columns="Abundances (Normalized): *|Abundance: *",
        annotation_columns="Abundance Ratio*",
        non_analyte_rules=(
            _CONTAMINANT_RULE,
            MatchRule("non-master proteins", r"None|.*(Candidate|Rejected).*", "Master"),
        ),
        value_kind="intensities",
        omits_undetected=True,
    ),
    VendorProfile(
        # Source: MZmine's LegacyCSVExportTask.java, which writes 0 for a peak that a sample lacks.
        "MZmine",
        ("row ID", "row m/z", "row retention time"),
        display_name_column="row m/z+row retention time",
        value_columns="* Peak area|* Peak height",
        value_kind="intensities",
        omits_undetected=True,
    ),
    VendorProfile(
        # Source: the manual page of xcms's peakTable().
        "XCMS",
        ("mzmin", "mzmax", "npeaks"),
        display_name_column="mz|mzmed+rt|rtmed",
        annotation_columns="mzm*|rtm*|npeaks",
        value_kind="intensities",
        omits_undetected=True,
    ),
    VendorProfile(
        # Source: IMetadataAccessor.cs in MsdialWorkbench.
        "MS-DIAL",
        required_row_names=("Alignment ID",),
        feature_column="Alignment ID",
        display_name_column="Metabolite name",
        annotation_columns="Average *|Reference *|* similarity|* product|* score|Fill %|S/N average"
        "|Isotope *|Fragment *",
        non_sample_rules=(MatchRule("averages of the classes", "(?i:average|stdev)", "Batch ID"),),
        value_kind="intensities",
        omits_undetected=True,
    ),
    VendorProfile(
        # Source: read_metabolon() in autonomics.
        "Metabolon",
        ("BIOCHEMICAL|CHEMICAL_NAME", "SUPER_PATHWAY|COMP_ID"),
        feature_column="BIOCHEMICAL|CHEMICAL_NAME",
        annotation_columns="PATHWAY_SORTORDER|RI|MASS|PUBCHEM|CHEMSPIDER",
        value_kind="intensities",
        omits_undetected=True,
    ),
    VendorProfile(
        # Source: progenesis_formatter.py in GNPS_Workflows.
        "Progenesis",
        ("Compound", "m/z", "Chromatographic peak width*"),
        feature_column="Compound",
        value_kind="intensities",
        omits_undetected=True,
    ),
    VendorProfile(
        # Source: an xPONENT 3.1 export among the examples of PvSTATEM.
        "Luminex",
        ("Location", "Sample", "Total Events"),
        shape="rows",
        sample_column="Sample",
        has_replicates=True,
        non_sample_rules=(MatchRule("standards and backgrounds", r"(?i:(standard|background|blank) ?\d*)"),),
        value_kind="intensities",
    ),
    VendorProfile(
        # Source: assignment_file.py in metabolights-utils, and for version 1, MetaboliteAssignment.java.
        "MetaboLights",
        ("metabolite_identification|smallmolecule_abundance_sub",),
        feature_column="metabolite_identification|description",
        annotation_columns="mass_to_charge|charge|retention_time|chemical_shift|taxid|reliability|search_engine*"
        "|smallmolecule_abundance*|database*|chemical_formula|smiles|inchi|fragmentation|modifications"
        "|multiplicity|species|uri|identifier|unit_id",
    ),
    VendorProfile(
        # Source: readRccFile() in NanoString's NanoStringNCTools, and NanoStringNorm's probe correction.
        "NanoString RCC",
        ("CodeClass", "Name", "Count"),
        shape="per-sample",
        file_pattern="*.[Rr][Cc][Cc]",
        feature_column="Name",
        value_columns="Count",
        background_probe="POS_A*",
        non_analyte_rules=_NANOSTRING_CONTROLS,
        value_kind="counts",
        housekeeping=_NANOSTRING_HOUSEKEEPING,
    ),
    VendorProfile(
        # Source: the probe correction of NanoStringNorm.
        "NanoString",
        ("Code Class|Class Name", "Name|Probe Name"),
        feature_column="Name|Probe Name",
        background_probe="POS_A*",
        non_analyte_rules=_NANOSTRING_CONTROLS,
        value_kind="counts",
        housekeeping=_NANOSTRING_HOUSEKEEPING,
    ),
    VendorProfile(
        # Source: augment_star_counts.py in GDC's gdc-rnaseq-tool.
        "GDC",
        ("gene_id", "unstranded", "stranded_first"),
        shape="per-sample",
        file_pattern="*star_gene_counts.tsv",
        feature_column="gene_id",
        display_name_column="gene_name",
        value_columns="unstranded",
        value_kind="counts",
    ),
    VendorProfile(
        # Source: tcga.pl in bcgsc/mirna, which lists only the isoforms that a sample expresses.
        "GDC",
        ("miRNA_ID", "isoform_coords", "read_count"),
        shape="per-sample",
        feature_column="isoform_coords",
        value_columns="read_count",
        value_kind="counts",
        omits_undetected=True,
    ),
    VendorProfile(
        # Source: tcga.pl in bcgsc/mirna.
        "GDC",
        ("miRNA_ID", "read_count", "cross-mapped"),
        shape="per-sample",
        file_pattern="*mirnas.quantification.txt",
        feature_column="miRNA_ID",
        value_columns="read_count",
        value_kind="counts",
    ),
    VendorProfile(
        # Source: "Counting number of reads per gene" in the STAR manual.
        "STAR",
        required_row_names=("N_unmapped",),
        shape="per-sample",
        file_pattern="*ReadsPerGene.out.tab",
        column_names=("gene", "unstranded", "stranded_first", "stranded_second"),
        feature_column="gene",
        value_columns="unstranded",
        value_kind="counts",
    ),
    VendorProfile(
        # Source: the manual of htseq-count.
        "HTSeq",
        required_row_names=("__no_feature",),
        shape="per-sample",
        file_pattern="*htseq.counts",
        column_names=("gene", "count"),
        feature_column="gene",
        value_columns="count",
        # The counters had no leading underscores up to version 0.5.4.
        non_analyte_rules=(MatchRule("summaries of the alignment", "ambiguous"),),
        value_kind="counts",
    ),
    VendorProfile(
        # Source: salmon's doc/source/file_formats.rst.
        "salmon",
        ("Name", "EffectiveLength", "NumReads"),
        shape="per-sample",
        file_pattern="*quant.sf",
        feature_column="Name",
        value_columns="NumReads",
        value_kind="estimated-counts",
    ),
    VendorProfile(
        # Source: kallisto's PlaintextWriter.cpp.
        "kallisto",
        ("target_id|gene_id", "est_counts"),
        shape="per-sample",
        file_pattern="*abundance.tsv",
        feature_column="target_id|gene_id",
        value_columns="est_counts",
        value_kind="estimated-counts",
    ),
    VendorProfile(
        # Source: RSEM's rsem_perl_utils.pm.
        "RSEM",
        ("gene_id", "expected_count"),
        shape="per-sample",
        file_pattern="*genes.results",
        feature_column="transcript_id|gene_id",
        value_columns="expected_count",
        value_kind="estimated-counts",
    ),
    VendorProfile(
        # Source: Bracken's combine_bracken_outputs.py.
        "Bracken",
        ("name", "taxonomy_id", "new_est_reads"),
        shape="per-sample",
        file_pattern="*.bracken",
        feature_column="name",
        value_columns="new_est_reads",
        value_kind="counts",
        omits_undetected=True,
    ),
    VendorProfile(
        # Source: Bracken's combine_bracken_outputs.py.
        "Bracken",
        ("name", "taxonomy_id", "taxonomy_lvl", "*_num", "*_frac"),
        feature_column="name",
        value_columns="*_num|*_frac",
        value_kind="counts",
    ),
    VendorProfile(
        # Source: "Feature-Barcode Matrices" in its documentation, and its rna/library.py.
        "Cell Ranger",
        ("feature_id", "feature_name"),
        shape="rows",
        display_name_column="feature_name",
        non_analyte_rules=(MatchRule("sample tags", "Multiplexing Capture", "feature_type"),),
        value_kind="counts",
    ),
    PLINK,
    VendorProfile(
        # Source: the output of plink2 --make-bed.
        "PLINK",
        shape="rows",
        file_pattern="*.fam",
        column_names=("FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"),
        sample_column="IID",
        target="PHENOTYPE",
        missing_code_columns="PHENOTYPE|SEX",
    ),
    VendorProfile(
        # Source: radiomics/generalinfo.py.
        "pyradiomics",
        ("diagnostics_Image*|diagnostics_Mask*|diagnostics_Versions*|general_info_*",),
        shape="rows",
    ),
    VendorProfile(
        # Source: "Shared file" in the mothur wiki.
        "mothur",
        ("label", "Group", "numOtus"),
        shape="rows",
        sample_column="Group",
        non_analyte_rules=(MatchRule("mothur metadata", r"label|numOtus"),),
        value_kind="counts",
    ),
    VendorProfile(
        # Source: cBioPortal's docs/File-Formats.md.
        "cBioPortal",
        ("PATIENT_ID", "SAMPLE_ID"),
        shape="link",
        file_pattern="data_clinical*",
        sample_column="SAMPLE_ID",
    ),
)


def is_long_export(header: Sequence[str]) -> bool:
    """Return whether ``header`` matches a vendor profile with ``shape="long"``."""
    names = header[:MAX_LONG_TABLE_COLUMNS]
    return any(
        vendor.shape == "long" and all(match_names(name, names) for name in vendor.required_columns)
        for vendor in VENDOR_PROFILES
    )
