"""Read input files of many formats and assemble them into cohorts."""
