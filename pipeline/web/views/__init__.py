"""The application's views and actions. Each module or package here lists its own in `ROUTES`."""
