"""Runs the three passes of `twin.quality.meters` over the lake, and stores hourly consumption. Start at `update`."""
