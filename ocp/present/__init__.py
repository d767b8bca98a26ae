"""Results for people to read: tables, figures, LaTeX and the report."""
