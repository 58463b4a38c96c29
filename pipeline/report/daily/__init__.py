"""The pages and lists that every run brings up to date."""
