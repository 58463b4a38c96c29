"""The application of `dmatwin serve`. It draws with the report's view code, and calls the commands' functions."""
