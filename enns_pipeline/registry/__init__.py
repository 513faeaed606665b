"""Storage, versioning and promotion of trained models, and their application to new cohorts."""
