"""Delivers anything once to each recipient. It knows nothing of alerts, districts or the lake.

`messages` has what callers hand over, and splits it to a service's size cap. `recipients` finds the people behind an
Apprise address. `once` sends each what they lack, and gives the caller receipts to store.
"""
