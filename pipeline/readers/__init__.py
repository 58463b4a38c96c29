"""Reading files and databases as utilities export them. The rules are in docs/input-files.md."""
