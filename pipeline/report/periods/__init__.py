"""The workbook and the print page of a month, a year or any other period."""
