"""The stages of a day, and the runs that call them. Start reading at `stages.py`."""
