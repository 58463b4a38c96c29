"""The site file, `dmatwin.toml`. Field descriptions here are the text of the settings page."""
