"""Pages, workbooks and exports."""
