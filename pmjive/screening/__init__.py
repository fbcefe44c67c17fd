"""One subject against the cohort: deviations, outliers, mix-ups and harmonised values."""
