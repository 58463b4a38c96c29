"""The engineering, as functions on arrays. Knows no site folder and no scheduler."""
