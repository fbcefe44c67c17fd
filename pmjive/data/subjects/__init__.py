"""Who is who: tables matched by subject, and joined into a cohort."""
