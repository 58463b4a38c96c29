"""Traces a published figure of the balance back to its days, settings, meters and files.

Nothing here is published. Each part is read again from the inputs, so what the parts leave of the published figure
is a true check, and the page shows it as a remainder.
"""
