"""The files that are written: their names, and workbooks, GIS layers and models for other programs."""
