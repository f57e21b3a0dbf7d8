"""Staging files into files: one recording, or a cohort's on all cores."""
