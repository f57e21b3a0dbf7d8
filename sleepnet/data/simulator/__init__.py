"""Seeded cohorts of simulated sleepers."""
