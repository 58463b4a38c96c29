"""What every page is made of: its frame, forms, lists and downloads."""
