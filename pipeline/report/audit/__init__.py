"""`dmatwin audit`: balances from a table of period totals, with no site."""
